"""Gaussian process regression, as in algorithm 2.1 of Rasmussen and Williams (2006)."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, cholesky, lapack

from abob_core import Array
from abob_gp.kernel import Inputs, Kernel


class Prediction(NamedTuple):
    """What is expected of some rounds, without their noise."""

    mean: Array
    variance: Array
    covariance: Array
    """One row for each reference, with its covariance with every round."""


@dataclass(frozen=True)
class Posterior:
    """A process with a prior mean of 0, given some noisy values."""

    kernel: Kernel
    seen: Inputs
    whitener: Array
    """The inverse of the Cholesky factor of the values' covariance."""
    whitened: Array
    """The values, multiplied by that."""

    @classmethod
    def given(cls, kernel: Kernel, inputs: Inputs, values: Array, counts: Array) -> "Posterior":
        """Condition on values, each of which is the mean of `counts` rounds."""
        seen = kernel.scaled(inputs)
        whitener = _whitener(kernel(seen, seen), kernel.noise / counts)
        return cls(kernel, seen, whitener, whitener @ values)

    def extended(self, inputs: Inputs, values: Array | None, counts: Array) -> "Posterior":
        """Condition on more rounds. Without values, they come out just as expected."""
        new, size = self.kernel.scaled(inputs), len(self.whitened)
        factor = self._factor(new)
        corner = _whitener(self.kernel(new, new) - factor.T @ factor, self.kernel.noise / counts)
        whitener = np.zeros((size + len(counts),) * 2)
        whitener[:size, :size], whitener[size:, size:] = self.whitener, corner
        whitener[size:, :size] = -corner @ (factor.T @ self.whitener)
        errors = 0 * counts if values is None else values - self.whitened @ factor
        whitened = np.append(self.whitened, corner @ errors)
        return Posterior(self.kernel, self.seen.joined(new), whitener, whitened)

    def predict(self, inputs: Inputs, references: int = 0) -> Prediction:
        """Predict some rounds, of which the first few are the references."""
        new = self.kernel.scaled(inputs)
        factor = self._factor(new)
        variance = self.kernel.variance(new) - np.einsum("ij,ij->j", factor, factor)
        covariance = factor[:, :references].T @ factor
        if references:
            covariance = self.kernel(new.head(references), new) - covariance
        return Prediction(self.whitened @ factor, np.maximum(variance, 0), covariance)

    def coefficients(self) -> Array:
        """Return the values, multiplied by the inverse of their covariance."""
        return self.whitened @ self.whitener

    def _factor(self, new: Inputs) -> Array:
        across = self.kernel(self.seen, new)
        if across.size:
            across = blas.dtrmm(1.0, self.whitener.T, across.T, side=1, overwrite_b=1).T
        return across


def _whitener(covariance: Array, noises: Array) -> Array:
    if not len(noises):
        return covariance
    covariance.flat[:: len(noises) + 1] += noises
    root = cholesky(covariance.T, lower=False, overwrite_a=True, check_finite=False)
    inverse: Array = lapack.dtrtri(root, overwrite_c=True)[0].T
    return inverse
