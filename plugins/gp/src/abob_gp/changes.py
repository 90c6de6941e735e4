"""Tells noise from a change of workload, by the latest measurements."""

from bisect import bisect_right
from typing import NamedTuple

import numpy as np

from abob_core import Array, State

CLIP = 3.0
"""No measurement counts for more deviations than this, so a change takes at least three."""
_THRESHOLD = 23.0
"""Twice the log likelihood ratio: three clipped surprises pass it, and noise hardly ever does."""
_WINDOW = 64
"""The readings in view, which sets the smallest shift that can be seen: 0.6 deviations."""
_FEWEST_REPEATS, _REPEATS = 8, 192
"""With fewer repeats, the noise is too unsure for a test. More than the most add no precision."""
_LENGTHS = np.arange(1, _WINDOW + 1)


class Reading(NamedTuple):
    """A measurement, with the model's round and the number of the decision that asked for it."""

    time: int
    ticket: int
    arm: int
    value: float
    surprise: float
    """Its distance from the prediction, in deviations."""
    known: bool
    """Whether the arm was measured before, under this workload."""


class Detector:
    """A likelihood-ratio test for a shift in the latest surprises, of any length."""

    def __init__(self, state: State | None = None) -> None:
        state = state or {"readings": [], "squares": [], "grain": 0.0}
        self._readings = [Reading(*reading) for reading in state["readings"]]
        self._squares: list[float] = list(state["squares"])
        self._grain: float = state["grain"]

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
        views = self._squares, self._squares[-_WINDOW:]
        # A coarse metric, such as a count, can repeat itself for long and still be noisy.
        least = self._grain**2 / 6
        return max(least, *(_mean(squares, guess, 6 * least) for squares in views))

    def add(self, reading: Reading) -> None:
        """Take in a measurement."""
        steps = [abs(reading.value - earlier.value) for earlier in self._readings]
        self._grain = min(filter(None, [self._grain, *steps]), default=0.0)
        for earlier in reversed(self._readings):
            if earlier.arm == reading.arm:
                square = (reading.value - earlier.value) ** 2 / 2
                self._squares = [*self._squares[1 - _REPEATS :], square]
                break
        self._readings = [*self._readings[1 - _WINDOW :], reading]

    def change(self) -> list[Reading]:
        """Return the readings since the workload changed, or none. The test then starts anew."""
        surprises = np.array([reading.surprise for reading in reversed(self._readings)])
        limits = [CLIP if reading.known else CLIP / 2 for reading in reversed(self._readings)]
        evidence = _evidence(np.clip(surprises, np.negative(limits), limits))
        if evidence.max() <= _THRESHOLD or self.repeats < _FEWEST_REPEATS:
            return []
        # Unclipped, the surprises show better where a large change began.
        length = int(_evidence(surprises[: evidence.argmax() + 1]).argmax()) + 1
        self._readings = [reading._replace(surprise=0.0) for reading in self._readings[-length:]]
        return list(self._readings)

    def state(self) -> State:
        """Return the latest readings, the squares of the repeats, and the metric's finest step."""
        readings = list(map(list, self._readings))
        return {"readings": readings, "squares": list(self._squares), "grain": self._grain}


def _evidence(surprises: Array) -> Array:
    """Return twice the log likelihood ratio of a shift in the first 1, 2, 3... surprises."""
    return np.cumsum(surprises) ** 2 / _LENGTHS[: len(surprises)]


def _mean(squares: list[float], guess: float, least_cap: float) -> float:
    """Average the squares, with outliers cut to about eleven times the variance of the rest."""
    ranked = sorted(squares)
    bulk = round(0.8 * len(ranked))
    cap = max(25 * sum(ranked[:bulk]) / bulk, least_cap)
    below = bisect_right(ranked, cap)
    total = sum(ranked[:below]) + cap * (len(ranked) - below)
    return (total + min(guess, 4 * ranked[-1]) / 2) / len(ranked)
