"""Learns the kernel by penalised marginal likelihood."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import minimize

from abob_core import Array
from abob_gp.covariance import fading, links, nuisance
from abob_gp.kernel import Features, Kernel, Layout, Shape
from abob_gp.memory import Sample

# The prior's medians, in squared units, and the deviations of their logarithms.
_WALK, _SD_WALK = 5e-6, 2.5
"""The level hardly drifts, unless the data insist, which the wide deviation lets them."""
_DECAY, _SD_DECAY = 2e-5, 2.0
"""The same for the landscape: it lasts 50,000 rounds, or a few hundred if that is seen."""
_ORDERED = 4.0
"""Two values of a range lie closer than two settings of a switch, so it is stretched to match."""
_ROUGH = 0.25
"""An effect that ignores a knob's order is less likely than one that follows it."""
_SD_ALL, _SD_OWN, _SD_EFFECT = 0.6, 0.6, 0.7
"""All parts together, an arm's own, and each effect are known to about a factor of two."""
_OWN_FLOOR = 0.1
"""As a share of the noise: a needle among equal arms does not show in the likelihood."""
_STEPS = 10
"""Of one fit. The next goes on from there, so none needs to converge."""


@dataclass(frozen=True)
class Beliefs:
    """The medians of a prior. See `Kernel`."""

    shape: Shape
    level: float
    joint: float
    own: float
    stretch: float
    additive: float
    sd_additive: float
    """The deviation of the additive part's logarithm."""
    sd_joint: float = 0.7
    sd_stretch: float = 0.7
    sd_knob: float = 0.75
    """Those of the joint part, its stretch, and a knob. Wider lets a few rounds single one out."""
    tails: float | None = None
    """The degrees of freedom of a Student's law for the knobs' weights. None is a normal law."""


class Prior:
    """A log-normal prior on the kernel, written as a map from standard normal `weights`.

    Effects share factors: one for all, and one for each knob. So a few measurements move the
    whole kernel, and it takes more to single a knob out.
    """

    def __init__(self, layout: Layout, beliefs: Beliefs) -> None:
        self._layout, self._beliefs = layout, beliefs
        effects = len(layout.knobs)
        knobs = int(layout.knobs.max(initial=0)) + 1
        share = np.where(layout.rough, _ROUGH, 1.0) / knobs
        stretch = beliefs.stretch * share * np.where(layout.ordered, _ORDERED, 1.0)
        additive = beliefs.additive * share
        self._centre = np.log([beliefs.joint, beliefs.own, _WALK, _DECAY, *stretch, *additive])
        shared = np.zeros((len(self._centre), 4 + knobs))
        stretches, additives = slice(4, 4 + effects), slice(4 + effects, None)
        shared[:2, 0] = shared[additives, 0] = _SD_ALL
        shared[stretches, 1] = beliefs.sd_stretch
        shared[additives, 2] = beliefs.sd_additive
        shared[4:, 3] = np.tile(layout.rough, 2)
        shared[4:, 4:] = beliefs.sd_knob * (np.tile(layout.knobs, 2)[:, None] == np.arange(knobs))
        scalars = [beliefs.sd_joint, _SD_OWN, _SD_WALK, _SD_DECAY]
        alone = np.diag([*scalars, *[_SD_EFFECT] * (2 * effects)])
        self._factors = np.hstack([shared, alone])
        self.size = self._factors.shape[1]
        self.of_knobs = np.ones(self.size, dtype=bool)
        """Which weights belong to a single knob."""
        self.of_knobs[:4] = self.of_knobs[4 + knobs : 8 + knobs] = False

    def kernel(self, weights: Array, unit: float, noise: float) -> Kernel:
        """Return the kernel for a metric whose arms lie about `unit` apart."""
        layout, variance = self._layout, unit**2
        scales = np.exp(np.clip(self._centre + self._factors @ weights, -30, 8))
        stretch, additive = scales[4:].reshape(2, -1)
        return Kernel(
            level=self._beliefs.level * variance,
            joint=scales[0] * variance,
            own=scales[1] * variance + _OWN_FLOOR * noise,
            walk=scales[2] * variance,
            decay=scales[3],
            stretch=stretch[layout.point_effects],
            additive=additive[layout.term_effects] * variance,
            shape=self._beliefs.shape,
        )

    def fit(
        self,
        start: Array,
        data: Sample,
        correlations: Array,
        noise: float,
        mean: Array | float = 0.0,
    ) -> Array:
        """Take a few steps from `start` to the most probable weights, given their prior `mean`."""
        likelihood = _Likelihood(data, self._layout.features(data.arms), correlations)
        layout, effects = self._layout, len(self._layout.knobs)

        def cost(weights: Array) -> tuple[float, Array]:
            kernel = self.kernel(weights, data.units[-1], noise)
            value, scalars, stretch, additive = likelihood(kernel)
            scalars[1] *= 1 - _OWN_FLOOR * noise / kernel.own
            slopes = np.concatenate(
                [
                    scalars,
                    np.bincount(layout.point_effects, stretch, effects),
                    np.bincount(layout.term_effects, additive, effects),
                ]
            )
            penalty, pull = self._penalty(weights - mean)
            return value + penalty, slopes @ self._factors + pull

        limits = {"maxiter": _STEPS, "maxfun": _STEPS + 2, "ftol": 1e-3, "gtol": 0.2}
        found: Array = minimize(cost, start, jac=True, method="L-BFGS-B", options=limits).x
        return found

    def _penalty(self, gaps: Array) -> tuple[float, Array]:
        """Return the negative log prior of weights so far from their mean, and its slopes."""
        if (freedom := self._beliefs.tails) is None:
            return float(gaps @ gaps) / 2, gaps
        heavy = (freedom + 1) / 2 * np.log1p(gaps**2 / freedom)
        slopes = np.where(self.of_knobs, (freedom + 1) * gaps / (freedom + gaps**2), gaps)
        return float(np.where(self.of_knobs, heavy, gaps**2 / 2).sum()), slopes


class _Likelihood:
    """The negative log marginal likelihood, and its slopes in the kernel's logarithms."""

    def __init__(self, data: Sample, features: Features, correlations: Array) -> None:
        self._data, self._features = data, features
        self._links = links(data, correlations)
        self._same = np.nonzero(data.arms[:, None] == data.arms)

    def __call__(self, kernel: Kernel) -> tuple[float, Array, Array, Array]:
        data, scaled = self._data, kernel.scaled(self._features)
        points, terms = scaled.points, scaled.terms
        correlation, fall = kernel.shape(scaled, scaled)
        shape = kernel.joint * correlation + terms @ terms.T
        shape[self._same] += kernel.own
        link = self._links * fading(data, kernel)
        gram = shape * link + nuisance(data, kernel)
        root, failed = lapack.dpotrf(gram.T, lower=True, overwrite_a=True)
        if failed:
            return 1e12, np.zeros(4), 0 * kernel.stretch, 0 * kernel.additive
        alpha = lapack.dpotrs(root, data.values, lower=True)[0]
        value = data.values @ alpha / 2 + np.log(root.diagonal()).sum()

        # A slope is half the sum of (K⁻¹ - ααᵀ) times the slope of K, element by element.
        half = lapack.dpotri(root, lower=True, overwrite_c=True)[0]
        pull = half + half.T
        pull.flat[:: len(pull) + 1] /= 2
        pull -= np.outer(alpha, alpha)
        walk = kernel.walk * np.vdot(pull, data.walked)
        pull *= link
        scalars = [
            kernel.joint * np.vdot(pull, correlation),
            kernel.own * pull[self._same].sum(),
            walk,
            -kernel.decay * np.vdot(pull, shape * data.lags),
        ]
        additive = np.einsum("ij,ij->j", pull @ terms, terms)
        pull *= fall
        stretch = np.einsum("ij,ij->j", pull @ points, points) - pull.sum(axis=1) @ points**2
        return value, np.array(scalars) / 2, kernel.joint * stretch / 2, additive / 2
