"""The context signals: their scale, their jitter, and whether the knobs move them."""

import math
from collections.abc import Mapping
from typing import TypeAlias

from abob_core.space.datatypes import State

Point: TypeAlias = dict[str, float]
"""Signals by name, on a scale where 0.01 is about 1%."""

_RANGE = 100.0
"""The scale is logarithmic down to about a hundredth of a signal's first size, and then linear."""
_STEPS, _QUANTILE = 48, 0.75
"""The jitter is this quantile of the latest steps, which leaves out the switches of workload."""
_MARGIN, _LEAST_MARGIN = 2.5, 0.15
"""Two values differ if they lie so many jitters apart, which is four deviations of plain noise,
and by at least 15%."""
_AGAINST, _PROOF = 2.5, 18.0
"""The test of `check` gains 1 for a hint and loses 2.5 without one. At 18 it is sure: chance gets
there once in about 10⁵ repeats."""
_ARMS = 256
"""The arms whose last signals are remembered."""


class Signals:
    """All of it is learnt from the values, so a signal may be in any unit."""

    def __init__(self) -> None:
        self.load({"scales": {}, "steps": {}, "hints": {}, "moved": [], "arms": []})

    def calibrate(self, values: Mapping[str, float]) -> None:
        """Set each signal's scale by its first value that is not 0."""
        for name, value in values.items():
            if value and name not in self._scales:
                self._scales[name] = abs(value)

    def place(self, values: Mapping[str, float]) -> Point:
        """Put a round's signals on the scale."""
        ratios = {name: value / self._scales.get(name, 1.0) for name, value in values.items()}
        return {name: math.asinh(_RANGE * max(-1e9, min(r, 1e9))) for name, r in ratios.items()}

    def margin(self, name: str) -> float:
        """Return how far apart two values of a signal may lie, and still be alike."""
        steps = sorted(self._steps.get(name, [0.0]))
        return max(_LEAST_MARGIN, _MARGIN * steps[int(_QUANTILE * len(steps))])

    def step(self, before: Point, point: Point) -> None:
        """Note two rounds in a row on one host."""
        for name in filter(before.__contains__, point):
            step = abs(point[name] - before[name])
            self._steps[name] = [*self._steps.get(name, [])[1 - _STEPS :], step]

    def check(self, arm: int, before: Point | None, point: Point) -> list[str]:
        """Return the signals that now prove to follow the knobs. `before` is of another arm.

        The workload's own signal is no nearer to the arm's last round than to the round before.
        """
        own, found = self._arms.pop(arm, {}), []
        self._arms[arm] = point
        if len(self._arms) > _ARMS:
            del self._arms[next(iter(self._arms))]
        for name, value in point.items():
            if before and name in before and name in own and own[name] != before[name]:
                hint = 1 if abs(value - own[name]) < abs(value - before[name]) else -_AGAINST
                self._hints[name] = score = max(0, min(self._hints.get(name, 0) + hint, 4 * _PROOF))
                if score >= _PROOF and name not in self.moved:
                    self.moved.append(name)
                    found.append(name)
                elif not score and name in self.moved:
                    self.moved.remove(name)
        return found

    def state(self) -> State:
        """Return what was learnt, as plain data."""
        counts = {"scales": dict(self._scales), "steps": dict(self._steps)}
        arms = list(map(list, self._arms.items()))
        return {**counts, "hints": dict(self._hints), "moved": list(self.moved), "arms": arms}

    def load(self, state: State) -> None:
        """Go on from `state`."""
        self._scales: dict[str, float] = state["scales"]
        self._steps: dict[str, list[float]] = state["steps"]
        self._hints: dict[str, float] = state["hints"]
        self.moved: list[str] = state["moved"]
        self._arms: dict[int, Point] = dict(state["arms"])
