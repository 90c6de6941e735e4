"""Exponential weights, taken from their logarithms in every round so that none can overflow."""

from bisect import bisect_right
from collections.abc import Iterable
from itertools import accumulate
from math import exp
from typing import TypeAlias

import numpy as np

from abob_core import Array, Decision, Mask

Scores: TypeAlias = list[float] | Array
_MANY = 64
"""From this many arms on, numpy is faster than a Python loop."""


def scores_of(values: Iterable[float]) -> Scores:
    """Copy one number for each arm into whichever form is faster."""
    listed = list(values)
    return listed if len(listed) < _MANY else np.array(listed, dtype=float)


def distribution(scores: Scores, rate: float, allowed: Mask | None) -> Array:
    """Return probabilities in proportion to exp(rate × score), and 0 where not allowed."""
    logs = np.multiply(scores, rate)
    if allowed is not None:
        logs[~allowed] = -np.inf
    weights: Array = np.exp(logs - logs[logs.argmax()])
    weights /= weights.sum()
    return weights


def pick(probabilities: Array, uniform: float) -> int:
    """Turn a uniform number in [0, 1) into an arm. One with no probability is never picked."""
    edges = probabilities.cumsum()
    return int(edges.searchsorted(uniform * edges[-1], "right"))


def explore_or_weigh(
    scores: Scores, rate: float, floor: float | Array, allowed: Mask | None, uniform: float
) -> Decision:
    """Give each allowed arm its `floor`, share the rest by exp(rate × score), and sample."""
    if allowed is None and isinstance(floor, float):
        return _with_equal_floors(scores, rate, floor, uniform)
    floors = np.where(True if allowed is None else allowed, floor, 0.0)
    mixed = floors + (1 - floors.sum()) * distribution(scores, rate, allowed)
    arm = pick(mixed, uniform)
    return Decision(arm, min(1.0, float(mixed[arm])))


def _with_equal_floors(scores: Scores, rate: float, floor: float, uniform: float) -> Decision:
    """Lay the floors out first and the weights after them, so that the two need no adding."""
    arms = len(scores)
    weights: Scores
    edges: Scores
    if isinstance(scores, list):
        top = max(scores)
        weights = [exp(rate * (score - top)) for score in scores]
        edges = list(accumulate(weights))
    else:
        weights = np.exp(rate * (scores - scores[scores.argmax()]))
        edges = weights.cumsum()
    total, rest = float(edges[-1]), 1 - arms * floor
    if uniform < 1 - rest:
        arm = min(int(uniform / floor), arms - 1)
    else:
        arm = bisect_right(edges, (uniform - (1 - rest)) / rest * total, hi=arms - 1)
    return Decision(arm, floor + rest * float(weights[arm]) / total)
