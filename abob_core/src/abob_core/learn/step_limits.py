"""How far a trial may lie from the baseline, or from a configuration that has run cleanly."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from abob_core.space.knobs import Choice
from abob_core.space.space import Space
from abob_core.space.values import Array, Config, Mask, Value, identity

_ROUNDING = 1e-12


def stuck_knobs(space: Space, max_step: float) -> list[str]:
    """Name the knobs whose neighbouring values lie further apart than `max_step`."""
    names = []
    for knob in space.knobs:
        if isinstance(knob, Choice):
            shares = np.sort(knob.shares(knob.values))
        else:
            shares = knob.shares([knob.low, knob.low + (knob.step or 0)])
        if len(shares) > 1 and shares[1] - shares[0] > max_step + _ROUNDING:
            names.append(knob.name)
    return names


class StepLimits:
    """From some anchor, at most `max_changes` knobs differ, each by at most `max_step`.

    The anchors are the baseline and the arms that have run cleanly. With none, anything may run.
    A switch between values that have no order is a change, but has no size. A baseline outside
    its range is measured from the nearer end.
    """

    def __init__(
        self,
        space: Space,
        baseline: Config | None,
        max_changes: int | None,
        max_step: float | None,
        clean: list[int],
    ) -> None:
        self.max_changes, self.max_step = max_changes, max_step
        self._clean = clean
        self._space = space
        self._codes: dict[tuple[bool, Value], int] = {}
        # The points that a search asks about share most of their values.
        self._share = lru_cache(4096, typed=True)(lambda at, v: space.knobs[at].shares([v])[0])
        self._arms = self._placed([], remember=True)
        self._anchors = self._placed([baseline] if baseline else [], remember=True)
        self._reached = np.zeros(0, dtype=bool)
        for row in clean:
            self._step_from(row)

    def allows(self, config: Config) -> bool:
        """Say whether a configuration lies within the limits."""
        point = self._placed([config], remember=False)[0]
        return not len(self._anchors) or bool(self._near(self._anchors, point).any())

    def reached(self) -> Mask:
        """Say of each arm whether it lies within the limits."""
        if new := [self._space[arm] for arm in range(len(self._arms), len(self._space))]:
            points, found = self._placed(new, remember=True), np.zeros(len(new), dtype=bool)
            for anchor in self._anchors if len(new) > 1 else ():
                found |= self._near(points, anchor)
            found[0] |= self._near(self._anchors, points[0]).any()
            self._arms = np.concatenate([self._arms, points])
            self._reached = np.concatenate([self._reached, found])
        return self._reached if len(self._anchors) else ~self._reached

    def anchor(self, row: int) -> None:
        """Note that the arm in a row has run cleanly."""
        if row not in self._clean:
            self._clean.append(row)
            self._step_from(row)

    def _step_from(self, row: int) -> None:
        self.reached()
        self._anchors = np.concatenate([self._anchors, self._arms[row : row + 1]])
        self._reached = self._reached | self._near(self._arms, self._arms[row])

    def _placed(self, configs: Sequence[Config], remember: bool) -> Array:
        """Return, for each configuration, a row that identifies its values and a row of shares."""
        codes, points = self._codes, np.zeros((len(configs), 2, len(self._space.knobs)))
        for column, knob in enumerate(self._space.knobs):
            values = [config[knob.name] for config in configs]
            for value in values if remember else ():
                codes.setdefault(identity(value), len(codes))
            points[:, 0, column] = [codes.get(identity(value), -1) for value in values]
            if self.max_step is not None:
                shares = self._share(column, *values) if len(values) == 1 else knob.shares(values)
                points[:, 1, column] = shares
        return points

    def _near(self, points: Array, other: Array) -> Mask:
        changes = (points[:, 0] != other[0]).sum(axis=1)
        far = np.abs(points[:, 1] - other[1]) > (self.max_step or 1) + _ROUNDING
        near: Mask = (changes <= (self.max_changes or math.inf)) & ~far.any(axis=1)
        return near
