"""Tells what the configurations did from what the passing of time did.

Each round's score is taken to be

    level(time) + features(arm) · weights + quirk(arm) + noise

The level is a random walk over spans of rounds; the weights and the quirks are Gaussian about 0.
This is a linear mixed model, whose three variances are chosen by restricted maximum likelihood.
So a steady system gets a flat level, and an arm that was played a million times weighs little
more than one that was played enough to be known.
"""

import math
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from scipy import linalg, sparse
from threadpoolctl import threadpool_limits

from abob_core import Array, Labels

_MOST_SPANS = 200
_SHORTEST_SPAN = 3
_PENALTIES = [10.0**power for power in range(-6, 7)]
"""The noise's variance over that of a quirk, a weight, or a step of the level."""
_SWEEPS = 4


@dataclass(frozen=True)
class Fit:
    """The model's estimates, in the units of the scores."""

    drift: Array
    """For each round, the level less its mean over the run."""
    weights: Array
    covariance: Array
    """Of the weights, in units of `spread` squared."""
    spread: float


def separate_drift(arms: Labels, scores: Array, features: Any, quirks: bool) -> Fit:
    """Fit the model. `features` is sparse, with a row for each arm, all of which were played.

    Its last column, the baseline's, is left free. Without `quirks`, the features tell all arms
    apart by themselves.
    """
    size = features.shape[1]
    centred = scores - scores.mean()
    if not np.ptp(scores):
        return Fit(np.zeros(len(scores)), np.zeros(size), np.eye(size), 0.0)
    spread = float(np.abs(centred).max())
    spans = min(_MOST_SPANS, max(1, len(scores) // _SHORTEST_SPAN))
    span_of = np.arange(len(scores)) * spans // len(scores)
    # These matrices are too small to gain from threads, which would compete with the system.
    with threadpool_limits(1):
        solution, covariance = _solve(arms, span_of, centred / spread, features, quirks)
    level = solution[span_of] * spread
    return Fit(level - level.mean(), solution[spans:] * spread, covariance[spans:, spans:], spread)


def _solve(
    arms: Labels, span_of: Labels, scores: Array, features: Any, quirks: bool
) -> tuple[Array, Array]:
    counts, sums = np.bincount(arms), np.bincount(arms, scores)
    span_counts, span_sums = np.bincount(span_of), np.bincount(span_of, scores)
    plays = sparse.csr_matrix((np.ones(len(arms)), (arms, span_of)))
    spans, size = len(span_counts), features.shape[1]
    steps = np.diff(np.eye(spans), axis=0)
    walk, squares = steps.T @ steps, float(scores @ scores)
    freedom = max(1, len(scores) - 1)

    @cache
    def without_quirks(penalty: float) -> tuple[Array, Array, float, float]:
        """Return the normal equations with the quirks eliminated, however many arms there are."""
        share = 1 / (counts + penalty)
        rest = penalty * share
        levels = np.diag(span_counts) - (plays.T @ sparse.diags(share) @ plays).toarray()
        mixed = (plays.T @ sparse.diags(rest) @ features).toarray()
        weights = (features.T @ sparse.diags(rest * counts) @ features).toarray()
        right = np.r_[span_sums - plays.T @ (share * sums), features.T @ (rest * sums)]
        left = np.block([[levels, mixed], [mixed.T, weights]])
        return left, right, squares - float(share @ sums**2), np.log1p(counts / penalty).sum()

    def fit(quirk: float, weight: float, step: float) -> tuple[float, Any, Array, float]:
        left, right, total, volume = without_quirks(quirk)
        prior = linalg.block_diag(step * walk, np.diag([weight] * (size - 1) + [_PENALTIES[0]]))
        factor = linalg.cho_factor(left + prior)
        solution = linalg.cho_solve(factor, right)
        noise = max(total - solution @ right, 1e-10 * squares) / freedom
        volume += 2 * np.log(np.diag(factor[0])).sum()
        volume -= (spans - 1) * math.log(step) + (size - 1) * math.log(weight)
        return freedom * math.log(noise) + volume, factor, solution, noise

    @cache
    def deviance(penalties: tuple[float, ...]) -> float:
        try:
            return fit(*penalties)[0]
        except linalg.LinAlgError:
            return math.inf

    best: tuple[float, ...] = (1.0 if quirks else 1e15, 1.0, 100.0)
    for _ in range(_SWEEPS):
        for place in (2, 1, 0) if quirks else (2, 1):
            tried = [(*best[:place], penalty, *best[place + 1 :]) for penalty in _PENALTIES]
            best = min(best, *tried, key=deviance)
    # The likeliest prior would pull a lone effect towards the many that are nil, and claim to know
    # that those are exactly 0. A loose one lets each knob's own rounds speak.
    quirk, weight, step = best
    _, factor, solution, noise = fit(quirk, min(weight, quirk, 1.0) / 4, step)
    return solution, noise * linalg.cho_solve(factor, np.eye(len(solution)))
