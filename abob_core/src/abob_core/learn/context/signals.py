"""The context signals: their scale, their jitter, and whether the knobs move them."""

import math
from typing import TypeAlias

from msgspec import Struct

from abob_core.learn.rounds import Metrics

Point: TypeAlias = dict[str, float]
"""Signals by name, on a scale where 0.01 is about 1%."""

RANGE, LARGEST = 100.0, 1e9
"""The scale is logarithmic down to about a hundredth of a signal's size, and linear below that."""
_STEPS, _QUANTILE = 48, 0.75
"""The jitter is this quantile of the latest steps, which leaves out the switches of workload."""
_MARGIN, _LEAST_MARGIN = 2.5, 0.15
"""Two values differ if they lie so many jitters apart, which is four standard deviations of plain
noise, and by at least 15%."""
_AGAINST, _THRESHOLD = 2.5, 18.0
"""The score of `check` gains 1 for a hint and loses 2.5 without one. Chance takes it to 18 once in
about 10⁵ repeats."""
_ARMS = 256
"""The number of arms whose last signals are remembered."""


class Signals(Struct):
    """Everything here is learnt from the values, so a signal may be in any unit."""

    scales: dict[str, float] = {}
    """Each signal's first value that was not 0."""
    steps: dict[str, list[float]] = {}
    """How far each has lately moved from one round to the next."""
    hints: dict[str, float] = {}
    moved: list[str] = []
    """The signals that follow the knobs, and are therefore not used."""
    arms: dict[int, Point] = {}

    def place(self, values: Metrics) -> Point:
        """Put a round's signals on the scale."""
        for name, value in values.items():
            if value:
                self.scales.setdefault(name, abs(value))
        ratios = {name: value / self.scales.get(name, 1.0) for name, value in values.items()}
        return {n: math.asinh(RANGE * max(-LARGEST, min(r, LARGEST))) for n, r in ratios.items()}

    def margin(self, name: str) -> float:
        """Return how far apart two values of a signal may lie, and still be alike."""
        steps = sorted(self.steps.get(name, [0.0]))
        return max(_LEAST_MARGIN, _MARGIN * steps[int(_QUANTILE * len(steps))])

    def step(self, before: Point, point: Point) -> None:
        """Note the signals of two rounds in a row on one host."""
        for name in filter(before.__contains__, point):
            step = abs(point[name] - before[name])
            self.steps[name] = [*self.steps.get(name, [])[1 - _STEPS :], step]

    def check(self, arm: int, before: Point | None, point: Point) -> list[str]:
        """Return the signals that now prove to follow the knobs. `before` is of another arm.

        It is a hint if a signal is nearer to this arm's last round than to the round just before.
        """
        own, found = self.arms.pop(arm, {}), []
        self.arms[arm] = point
        if len(self.arms) > _ARMS:
            del self.arms[next(iter(self.arms))]
        for name, value in point.items():
            if before and name in before and name in own and own[name] != before[name]:
                hint = 1 if abs(value - own[name]) < abs(value - before[name]) else -_AGAINST
                score = max(0, min(self.hints.get(name, 0) + hint, 4 * _THRESHOLD))
                self.hints[name] = score
                if score >= _THRESHOLD and name not in self.moved:
                    self.moved.append(name)
                    found.append(name)
                elif not score and name in self.moved:
                    self.moved.remove(name)
        return found
