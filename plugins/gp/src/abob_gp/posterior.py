"""What the model believes about each candidate arm now, updated one measurement at a time."""

import numpy as np
from scipy.linalg import blas, cholesky, lapack

from abob_core import Array, Labels
from abob_gp.covariance import fading, links, nuisance
from abob_gp.kernel import Features, Kernel
from abob_gp.memory import Sample

ROOM = 64
"""How many updates a posterior can take before it must be built again."""
_CHUNK = 128
"""Candidates at a time, so that their covariances fit the processor's cache."""


class Posterior:
    """A Gaussian over the candidates, whose covariance is the prior's less `VᵀV`.

    `V` has a row for each cell, so nothing here is square in the number of arms. Candidates are
    named by their place in `pool`, and `places` holds those of the cells.
    """

    def __init__(
        self, pool: Features, places: Labels, data: Sample, kernel: Kernel, correlations: Array
    ) -> None:
        self._pool, self._kernel = kernel.scaled(pool), kernel
        self._level = kernel.level
        self._rows = len(places)
        self._factor = np.empty((self._rows + ROOM, len(pool.arms)))
        self._columns: dict[int, Array] = {}
        self.mean: Array = np.full(len(pool.arms), data.centres[-1])
        self.variance: Array = kernel.variance(self._pool) + self._level
        if not self._rows:
            return
        seen = self._pool[places]
        gram = kernel.between(seen, seen) * links(data, correlations) * fading(data, kernel)
        root = cholesky(gram + nuisance(data, kernel), lower=True, check_finite=False)
        inverse = lapack.dtrtri(root, lower=True)[0]
        link = (correlations[-1] * data.units / data.units[-1])[data.segments]
        link *= np.exp(kernel.decay * (data.times - data.times.max()))
        level = self._level * (data.segments == len(correlations) - 1)
        factor = self._factor[: self._rows]
        for start in range(0, len(pool.arms), _CHUNK):
            part = slice(start, start + _CHUNK)
            across = kernel.between(seen, self._pool[part])
            across *= link[:, None]
            across += level[:, None]
            factor[:, part] = blas.dtrmm(1.0, inverse, across.T, side=1, lower=1, trans_a=1).T
        self.mean += (inverse @ data.values) @ factor
        self.variance -= np.einsum("ij,ij->j", factor, factor)

    def column(self, place: int) -> Array:
        """Return the covariance of one candidate with all. The caller must not change it."""
        if place not in self._columns:
            factor = self._factor[: self._rows]
            prior = self._kernel.between(self._pool[place : place + 1], self._pool)[0]
            self._columns[place] = prior + self._level - factor[:, place] @ factor
        return self._columns[place]

    def block(self, left: Labels, right: Labels) -> Array:
        """Return the covariance of some candidates with some others."""
        factor = self._factor[: self._rows]
        prior = self._kernel.between(self._pool[left], self._pool[right])
        return prior + self._level - factor[:, left].T @ factor[:, right]

    def distances(self, place: int, others: Labels) -> Array:
        """Return the prior variance of the difference between one candidate and some others."""
        kernel, one, rest = self._kernel, self._pool[place : place + 1], self._pool[others]
        shared: Array = kernel.between(one, rest)[0]
        return kernel.variance(one) + kernel.variance(rest) - 2 * shared

    def update(self, place: int, value: float, noise: float) -> None:
        """Take in one measurement, and let a round pass."""
        column, walk = self.column(place), self._kernel.walk
        deviation = np.sqrt(max(column[place], 0.0) + noise)
        row = self._factor[self._rows] = column / deviation
        self.mean += row * ((value - self.mean[place]) / deviation)
        self.variance += walk - row**2
        self._level += walk
        self._rows += 1
        self._columns = {place: column - row[place] * row + walk}
