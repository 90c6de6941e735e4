"""Judges how much the present workload resembles each earlier one."""

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from abob_core import Array
from abob_gp.covariance import fading, nuisance
from abob_gp.kernel import Features, Kernel
from abob_gp.memory import Sample

_LIKENESSES = np.array([0.0, 0.6, 0.9, 0.98, 0.999])
"""The correlations that a workload may have with an earlier one. The last is that one again."""
_ODDS = np.array([0.1, 0.25, 0.25, 0.06, 0.25])
_LEVEL_SLACK = 2e-4
_TEMPER = 0.5
"""The likelihoods are raised to this power, since the kernel is never quite right."""


def relate(data: Sample, seen: Features, kernel: Kernel, kinship: Array) -> Array:
    """Return `kinship`, the segments' correlations, with the last segment's judged anew.

    Each hypothesis says that the landscape is an earlier one, in part. They are weighed by how
    well they predict the last segment's cells. A mean of valid correlations is valid too.
    """
    last = len(kinship) - 1
    old, new = np.flatnonzero(data.segments < last), np.flatnonzero(data.segments == last)
    if not len(old) or not len(new):
        return kinship
    segments, level, scaled = data.segments[old], kernel.level, kernel.scaled(seen)
    shape, rest = kernel.between(scaled, scaled) * fading(data, kernel), nuisance(data, kernel)
    gram = (shape * kinship[np.ix_(data.segments, data.segments)] + rest)[np.ix_(old, old)]
    root = cholesky(gram, lower=True, check_finite=False)
    whitened = _solve(root, data.values[old])
    across, within = shape[np.ix_(old, new)], (shape + rest)[np.ix_(new, new)]
    rows, scores = [], []
    for parent in range(last):
        link = _solve(root, kinship[parent, segments][:, None] * across)
        guess, explained = whitened @ link, link.T @ link
        for likeness in _LIKENESSES[:-1]:
            gaps = data.values[new] - likeness * guess
            scores.append(_log_density(gaps, within - likeness**2 * explained))
        # A workload that returns brings its level back too.
        link = _LIKENESSES[-1] * link + _solve(root, level * (segments == parent))[:, None]
        gaps = data.values[new] + data.centres[last] - data.centres[parent] - whitened @ link
        scores.append(_log_density(gaps, within - link.T @ link + _LEVEL_SLACK * level))
        rows.append(np.outer(_LIKENESSES, kinship[parent, :last]))
    odds = np.tile(_ODDS, last)
    # The change was detected, so the workload just before is the least likely to be this one.
    odds[-1] *= 0.1
    odds *= np.exp(_TEMPER * (np.array(scores) - max(scores)))
    judged = kinship.copy()
    judged[last, :last] = judged[:last, last] = odds @ np.vstack(rows) / odds.sum()
    return judged


def _solve(root: Array, right: Array) -> Array:
    solution: Array = solve_triangular(root, right, lower=True, check_finite=False)
    return solution


def _log_density(gaps: Array, covariance: Array) -> float:
    root = cholesky(covariance, lower=True, check_finite=False)
    whitened = _solve(root, gaps)
    return float(-whitened @ whitened / 2 - np.log(root.diagonal()).sum())
