"""The Tsallis-INF distribution: p_i = 4 / (η (L_i - x))², with x such that the p_i sum to 1.

Below min L, the function (Σ p_i)^-½ of x is concave and nearly linear. Newton's method on it
lands at or above the root from anywhere, and then falls to it, mostly in one step. Keeping x at
or below min L - 2/η, where the largest p_i is 1, shuts out the false roots between the L_i.
"""

import math
from bisect import bisect_right
from collections.abc import Sequence
from itertools import accumulate

import numpy as np

from abob_core import Array, Mask

_TOLERANCE = 1e-9
_MOST_STEPS = 60
VECTOR_SIZE = 80
"""From this many arms on, numpy is faster than a Python loop."""


def solve(losses: list[float] | Array, eta: float, x: float) -> tuple[Sequence[float], float]:
    """Return weights in proportion to the p_i, and x. The search starts from the last x."""
    radius = 2 / eta
    listed = isinstance(losses, list)
    ceiling = (min(losses) if listed else float(np.min(losses))) - radius
    x = min(x, ceiling)
    for _ in range(_MOST_STEPS):
        if isinstance(losses, list):
            squares = cubes = 0.0
            for loss in losses:
                inverse = 1 / (loss - x)
                square = inverse * inverse
                squares += square
                cubes += square * inverse
        else:
            inverses = 1 / (losses - x)
            squared = inverses * inverses
            squares, cubes = float(squared.sum()), float(squared @ inverses)
        root = radius * math.sqrt(squares)
        x = min(x + (1 - root) * squares / cubes, ceiling)
        # The error left after a step is about the square of the one before it.
        if (1 - root) ** 2 < _TOLERANCE:
            break
    if isinstance(losses, list):
        return [1 / ((loss - x) * (loss - x)) for loss in losses], x
    return (losses - x) ** -2, x  # type: ignore[return-value]


def draw(weights: Sequence[float], allowed: Mask | None, uniform: float) -> tuple[int, float]:
    """Pick an allowed arm in proportion to its weight. Return it, and its probability."""
    if allowed is None and isinstance(weights, list):
        sums = list(accumulate(weights))
        arm = bisect_right(sums, uniform * sums[-1], hi=len(sums) - 1)
        return arm, weights[arm] / sums[-1]
    totals = np.cumsum(weights if allowed is None else np.where(allowed, weights, 0.0))
    arm = int(totals.searchsorted(uniform * totals[-1], side="right"))
    return arm, float(weights[arm] / totals[-1])
