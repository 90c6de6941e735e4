"""Tells noise from a change of workload, by the latest rounds."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from abob_core import Array
from abob_gp import settings


class Reading(NamedTuple):
    """A round's value, with its time and the number of the decision that asked for it."""

    time: int
    ticket: int
    arm: int
    value: float
    surprise: float
    """Its distance from the prediction, in standard deviations."""
    known: bool
    """Whether the arm was measured before, under this task."""


@dataclass
class Detector:
    """A generalised likelihood ratio test for a shift in the latest surprises, of any length."""

    readings: list[Reading] = field(default_factory=list)
    squares: list[float] = field(default_factory=list)
    """Half the squared step between two rounds of one arm, for the latest repeats."""
    grain: float = 0.0
    """The smallest step between any two values."""

    @property
    def is_alert(self) -> bool:
        """Whether a change may be under way. A fit would now take it for drift, and hide it."""
        latest = self.readings[-settings.FEWEST_REPEATS :]
        return any(own.known and abs(own.surprise) > 2 * settings.CLIP for own in latest)

    def noise(self, modelled: float) -> float:
        """Return the variance to judge a surprise by, given the model's.

        The model sees only clipped values, so it is slow to see more noise, and the repeats are
        not. While those are few, the estimate is widened as in Student's law.
        """
        seen = 0.0
        if ranked := sorted(self.squares):
            # Outliers are cut to about eleven times the variance of the rest.
            bulk = ranked[: round(0.8 * len(ranked))]
            cap = max(25 * sum(bulk) / len(bulk), self.grain**2)
            seen = sum(min(square, cap) for square in ranked) / len(ranked)
        return max(modelled, seen, self.grain**2 / 6) * (1 + 4 / (len(ranked) + 0.5))

    def add(self, new: Reading) -> None:
        """Take in a round."""
        steps = [abs(new.value - old.value) for old in self.readings]
        self.grain = min(filter(None, [self.grain, *steps]), default=0.0)
        if same := [old.value for old in self.readings if old.arm == new.arm]:
            self.squares = [*self.squares[1 - settings.WINDOW :], (new.value - same[-1]) ** 2 / 2]
        self.readings = [*self.readings[1 - settings.WINDOW :], new]

    def change(self) -> list[Reading]:
        """Return the readings since the workload changed, or none. The test then starts anew."""
        # The model may well be wrong about a new arm, so its surprise counts half.
        weights = np.array([1.0 if own.known else 0.5 for own in reversed(self.readings)])
        surprises = weights * [own.surprise for own in reversed(self.readings)]
        evidence = _evidence(np.clip(surprises, -settings.CLIP * weights, settings.CLIP * weights))
        sure = len(self.squares) >= settings.FEWEST_REPEATS
        if not sure or evidence.max() <= settings.CHANGE_EVIDENCE:
            return []
        # Unclipped, the surprises show better where a large change began.
        length = int(_evidence(surprises[: evidence.argmax() + 1]).argmax()) + 1
        self.readings = [own._replace(surprise=0.0) for own in self.readings[-length:]]
        return list(self.readings)


def _evidence(surprises: Array) -> Array:
    """Return twice the log likelihood ratio of a shift in the first 1, 2, 3... surprises."""
    evidence: Array = np.cumsum(surprises) ** 2 / np.arange(1, len(surprises) + 1)
    return evidence
