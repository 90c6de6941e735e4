"""Tells noise from a change of workload, by the latest measurements."""

from bisect import bisect_right
from typing import NamedTuple

import numpy as np

from abob_core import State

CLIP = 3.0
"""No measurement counts for more deviations than this, so a change takes at least three."""
_THRESHOLD = 23.0
_WINDOW = 64
_REPEATS = 192
_LENGTHS = np.arange(1, _WINDOW + 1)


class Reading(NamedTuple):
    """A measurement, with the model's round and the number of the decision that asked for it."""

    time: int
    ticket: int
    arm: int
    value: float
    surprise: float
    """Its distance from the prediction, in deviations, clipped."""


class Detector:
    """A likelihood-ratio test for a shift in the latest surprises, of any length."""

    def __init__(self, state: State | None = None) -> None:
        state = state or {"readings": [], "squares": []}
        self._readings = [Reading(*reading) for reading in state["readings"]]
        self._squares: list[float] = list(state["squares"])

    @property
    def repeats(self) -> int:
        """How many repeats the estimate of the noise rests on."""
        return len(self._squares)

    def noise(self, guess: float) -> float:
        """Estimate a measurement's variance. The few repeats at the start lean on `guess`.

        It comes from the steps between repeats of an arm, which drift and changes hardly touch.
        """
        if not self._squares:
            return guess
        # The long view is steadier, and the short one is quick to see more noise.
        return max(_mean(self._squares, guess), _mean(self._squares[-_WINDOW:], guess))

    def add(self, reading: Reading) -> None:
        """Take in a measurement."""
        for earlier in reversed(self._readings):
            if earlier.arm == reading.arm:
                square = (reading.value - earlier.value) ** 2 / 2
                self._squares = [*self._squares[1 - _REPEATS :], square]
                break
        self._readings = [*self._readings[1 - _WINDOW :], reading]

    def change(self) -> list[Reading]:
        """Return the readings since the workload changed, or none. The test then starts anew."""
        sums = np.cumsum([reading.surprise for reading in reversed(self._readings)])
        evidence = sums**2 / _LENGTHS[: len(sums)]
        length = int(evidence.argmax()) + 1
        if evidence[length - 1] <= _THRESHOLD:
            return []
        self._readings = [reading._replace(surprise=0.0) for reading in self._readings[-length:]]
        return list(self._readings)

    def state(self) -> State:
        """Return the latest readings, and the halved squares of the steps between repeats."""
        return {"readings": list(map(list, self._readings)), "squares": list(self._squares)}


def _mean(squares: list[float], guess: float) -> float:
    """Average the squares, with outliers cut to about eleven times the variance of the rest."""
    ranked = sorted(squares)
    bulk = round(0.8 * len(ranked))
    cap = 25 * sum(ranked[:bulk]) / bulk
    below = bisect_right(ranked, cap)
    total = sum(ranked[:below]) + cap * (len(ranked) - below)
    return (total + min(guess, 4 * ranked[-1]) / 2) / len(ranked)
