"""Judges how much the present workload resembles each earlier one, and how steep it is."""

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from abob_core import Array
from abob_gp.covariance import fading, links, nuisance
from abob_gp.kernel import Features, Kernel
from abob_gp.memory import Sample

_LIKENESSES = np.array([0.0, 0.6, 0.9, 0.98, 0.999])
"""The correlations that a workload may have with an earlier one. The last is that one again."""
_ODDS = np.array([0.1, 0.25, 0.25, 0.06, 0.25])
"""Their prior odds: workloads of one system are mostly alike, and often return."""
_LEVEL_SLACK = 2e-4
"""How far a returning workload's level may be off, as a share of a new level's variance."""
_TEMPER = 0.5
"""The likelihoods are raised to this power, since the kernel is never quite right."""
_STEEPNESSES = np.exp(np.linspace(-0.8, 0.8, 5))
"""The factors on the unit that are tried at one refresh. The next goes on from there."""
_SD_UNIT = 0.6
"""The deviation of the logarithm of a workload's unit: about a factor of two."""


def relate(
    data: Sample, seen: Features, kernel: Kernel, correlations: Array, changed: bool = True
) -> tuple[Array, float]:
    """Return `correlations`, the segments' correlations, and the last segment's unit, judged anew.

    Each hypothesis says that the landscape is an earlier one, in part. They are weighed by how
    well they predict the last segment's cells. A mean of valid correlations is valid too.
    """
    last = len(correlations) - 1
    old, new = np.flatnonzero(data.segments < last), np.flatnonzero(data.segments == last)
    if not len(old) or not len(new):
        return correlations, float(data.units[-1])
    segments, sizes = data.segments[old], data.units / data.units[-1]
    scaled = kernel.scaled(seen)
    shape, rest = kernel.between(scaled, scaled) * fading(data, kernel), nuisance(data, kernel)
    gram = (shape * links(data, correlations) + rest)[np.ix_(old, old)]
    root = cholesky(gram, lower=True, check_finite=False)
    whitened = _solve(root, data.values[old])
    across = shape[np.ix_(old, new)] * sizes[segments, None]
    own, rest, values = shape[np.ix_(new, new)], rest[np.ix_(new, new)], data.values[new]

    scores, ties = [], []
    for parent in range(last):
        ties.append(tie := _solve(root, correlations[parent, segments][:, None] * across))
        guess, explained = whitened @ tie, tie.T @ tie
        for likeness in _LIKENESSES[:-1]:
            covariance = own + rest - likeness**2 * explained
            scores.append(_log_density(values - likeness * guess, covariance))
        # A workload that returns brings back its level and its unit too.
        level = _solve(root, kernel.level * (segments == parent))
        tie = _LIKENESSES[-1] * sizes[parent] * tie + level[:, None]
        gaps = values + data.centres[last] - data.centres[parent] - whitened @ tie
        covariance = sizes[parent] ** 2 * own + rest - tie.T @ tie + _LEVEL_SLACK * kernel.level
        scores.append(_log_density(gaps, covariance))
    odds = np.tile(_ODDS, last)
    # If a change was detected, the workload just before is the least likely to be this one.
    odds[-1] *= 0.1 if changed else 1.0
    chances = _chances(odds, np.array(scores)).reshape(last, -1)
    shares = chances @ _LIKENESSES
    judged = correlations.copy()
    judged[last, :last] = judged[:last, last] = shares @ correlations[:last, :last]

    tie = np.tensordot(shares, ties, 1)
    guess, left = whitened @ tie, own - tie.T @ tie
    scores = [_log_density(values - s * guess, s**2 * left + rest) for s in _STEEPNESSES]
    logs, usual = np.log(_STEEPNESSES), chances.sum(axis=1) @ np.log(sizes[:last])
    misfits = ((logs - usual) / _SD_UNIT) ** 2 / 2
    steepness = _chances(np.exp(misfits.min() - misfits), np.array(scores)) @ logs
    returned = chances[:, -1]
    steepness = (1 - returned.sum()) * steepness + returned @ np.log(sizes[:last])
    return judged, float(data.units[-1] * np.exp(steepness))


def _chances(odds: Array, scores: Array) -> Array:
    weights: Array = (odds + 1e-300) * np.exp(_TEMPER * (scores - scores.max()))
    return weights / float(weights.sum())


def _solve(root: Array, right: Array) -> Array:
    solution: Array = solve_triangular(root, right, lower=True, check_finite=False)
    return solution


def _log_density(gaps: Array, covariance: Array) -> float:
    root = cholesky(covariance, lower=True, check_finite=False)
    whitened = _solve(root, gaps)
    return float(-whitened @ whitened / 2 - np.log(root.diagonal()).sum())
