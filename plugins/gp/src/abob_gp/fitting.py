"""Learns the kernel by penalised marginal likelihood."""

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import minimize

from abob_core import Array
from abob_gp.covariance import fading, links, nuisance
from abob_gp.kernel import Features, Kernel, Layout, matern
from abob_gp.memory import Sample

# The prior's medians. Variances are in squared units, and the effects' are shared among the knobs.
_LEVEL, _JOINT, _OWN, _WALK, _DECAY = 9.0, 0.4, 0.045, 5e-6, 2e-5
_STRETCH, _ORDERED, _ROUGH, _ADDITIVE = 6.0, 4.0, 0.25, 10.0
# The deviations of their logarithms.
_SD_ALL, _SD_JOINT, _SD_OWN, _SD_WALK, _SD_DECAY = 0.6, 0.7, 0.6, 2.5, 2.0
_SD_STRETCH, _SD_ADDITIVE, _SD_KNOB, _SD_EFFECT = 0.7, 0.6, 0.75, 0.7
_OWN_FLOOR = 0.1
"""As a share of the noise: a needle among equal arms does not show in the likelihood."""
_STEPS = 10


class Prior:
    """A log-normal prior on the kernel, written as a map from standard normal `weights`.

    Effects share factors: one for all, and one for each knob. So a few measurements move the
    whole kernel, and it takes more to single a knob out.
    """

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        effects = len(layout.knobs)
        knobs = int(layout.knobs.max(initial=0)) + 1
        share = np.where(layout.rough, _ROUGH, 1.0) / knobs
        stretch = _STRETCH * share * np.where(layout.ordered, _ORDERED, 1.0)
        self._centre = np.log([_JOINT, _OWN, _WALK, _DECAY, *stretch, *(_ADDITIVE * share)])
        shared = np.zeros((len(self._centre), 4 + knobs))
        stretches, additives = slice(4, 4 + effects), slice(4 + effects, None)
        shared[:2, 0] = shared[additives, 0] = _SD_ALL
        shared[stretches, 1] = _SD_STRETCH
        shared[additives, 2] = _SD_ADDITIVE
        shared[4:, 3] = np.tile(layout.rough, 2)
        shared[4:, 4:] = _SD_KNOB * (np.tile(layout.knobs, 2)[:, None] == np.arange(knobs))
        alone = np.diag([_SD_JOINT, _SD_OWN, _SD_WALK, _SD_DECAY, *[_SD_EFFECT] * (2 * effects)])
        self._factors = np.hstack([shared, alone])
        self.size = self._factors.shape[1]

    def kernel(self, weights: Array, unit: float, noise: float) -> Kernel:
        """Return the kernel for a metric whose arms lie about `unit` apart."""
        layout, variance = self._layout, unit**2
        scales = np.exp(np.clip(self._centre + self._factors @ weights, -30, 8))
        stretch, additive = scales[4:].reshape(2, -1)
        return Kernel(
            level=_LEVEL * variance,
            joint=scales[0] * variance,
            own=scales[1] * variance + _OWN_FLOOR * noise,
            walk=scales[2] * variance,
            decay=scales[3],
            stretch=stretch[layout.point_effects],
            additive=additive[layout.term_effects] * variance,
        )

    def fit(self, start: Array, data: Sample, correlations: Array, noise: float) -> Array:
        """Take a few steps from `start` towards the most probable weights."""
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
            return value + float(weights @ weights) / 2, slopes @ self._factors + weights

        limits = {"maxiter": _STEPS, "maxfun": _STEPS + 2, "ftol": 1e-3, "gtol": 0.2}
        found: Array = minimize(cost, start, jac=True, method="L-BFGS-B", options=limits).x
        return found


class _Likelihood:
    """The negative log marginal likelihood, and its slopes in the kernel's logarithms."""

    def __init__(self, data: Sample, features: Features, correlations: Array) -> None:
        self._data, self._features = data, features
        self._links = links(data, correlations)
        self._same = np.nonzero(data.arms[:, None] == data.arms)

    def __call__(self, kernel: Kernel) -> tuple[float, Array, Array, Array]:
        data, scaled = self._data, kernel.scaled(self._features)
        points, terms = scaled.points, scaled.terms
        correlation, fall = matern(scaled, scaled)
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
