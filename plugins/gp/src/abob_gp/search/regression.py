"""A Gaussian process that can be asked about any point. It is built afresh from its cells."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas, cholesky, lapack

from abob_core import Array
from abob_gp.covariance import fading, links, nuisance
from abob_gp.kernel import Features, Kernel
from abob_gp.memory import Sample


@dataclass(frozen=True)
class Prediction:
    """What is believed of some points."""

    mean: Array
    variance: Array
    scaled: Features
    factor: Array
    """One column for each point. Covariances are the prior's less products of these."""


class Regression:
    """Predicts for the present workload."""

    def __init__(self, seen: Features, data: Sample, kernel: Kernel, correlations: Array) -> None:
        self._kernel, self._centre = kernel, data.centres[-1]
        self._seen = kernel.scaled(seen)
        shape = kernel.between(self._seen, self._seen)
        gram = shape * links(data, correlations) * fading(data, kernel) + nuisance(data, kernel)
        self._inverse = _inverse_root(gram)
        self._whitened = self._inverse @ data.values
        self._link = (correlations[-1] * data.units / data.units[-1])[data.segments]
        self._link *= np.exp(kernel.decay * (data.times - data.times.max(initial=0)))
        self._level = kernel.level * (data.segments == len(correlations) - 1)
        weights = self._whitened @ self._inverse
        self.fitted: Array = self._centre + (weights * self._link) @ shape + weights @ self._level
        """The mean at each cell's arm."""

    def at(self, features: Features) -> Prediction:
        """Predict at some points."""
        kernel, scaled = self._kernel, self._kernel.scaled(features)
        factor = kernel.between(self._seen, scaled)
        factor *= self._link[:, None]
        factor += self._level[:, None]
        if factor.size:
            factor = blas.dtrmm(1.0, self._inverse, factor.T, side=1, lower=1, trans_a=1).T
        explained = np.einsum("ij,ij->j", factor, factor)
        variance = np.maximum(kernel.variance(scaled) + kernel.level - explained, 1e-30)
        return Prediction(self._centre + self._whitened @ factor, variance, scaled, factor)

    def covariance(self, left: Prediction, right: Prediction) -> Array:
        """Return the covariance of some points with some others."""
        prior = self._kernel.between(left.scaled, right.scaled) + self._kernel.level
        return prior - left.factor.T @ right.factor

    def expect(self, features: Features, noises: Array) -> None:
        """Become as sure as after measuring these points. A shallow copy is left as it was."""
        new, count = self.at(features), len(noises)
        corner = _inverse_root(self.covariance(new, new) + np.diag(noises))
        below = -corner @ new.factor.T @ self._inverse
        self._inverse = np.block([[self._inverse, np.zeros(below.T.shape)], [below, corner]])
        self._seen = self._seen.joined(new.scaled)
        self._whitened = np.append(self._whitened, np.zeros(count))
        self._link = np.append(self._link, np.ones(count))
        self._level = np.append(self._level, np.full(count, self._kernel.level))


def _inverse_root(gram: Array) -> Array:
    if not len(gram):
        return gram
    inverse: Array = lapack.dtrtri(cholesky(gram, lower=True, check_finite=False), lower=True)[0]
    return inverse
