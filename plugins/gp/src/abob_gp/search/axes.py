"""Configurations as points, with one number for each knob.

A number from 0 to 1 is a share of the knob's range, in its own scale. A negative one is a code for
a value that has no place on a range: an unordered choice, a special value, or a baseline outside.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from abob_core import Array, Choice, Config, Domain, Knob, Labels, Mask

NO_ARM = -1
_DIGIT, _STOPS = 0.01, 20
"""The core rounds to three digits, which is at most 1%, and leaves a range 20 values or more."""
_FINEST = 1e-9
"""Stands for the step of a range that has none, as a share of it."""


class Axes:
    """The knobs of a space, and the points of its arms."""

    def __init__(self, domain: Domain) -> None:
        self.knobs, self._space, self._step = domain.space.knobs, domain.space, domain.max_step
        baseline = None if domain.baseline is None else domain.space[domain.baseline]
        self._coded = [_coded(knob, baseline) for knob in self.knobs]
        self._start = baseline
        self._points = np.zeros((0, len(self.knobs)))
        self._arms: dict[bytes, int] = {}
        self.codes: Labels = np.array(list(map(len, self._coded)))
        """How many values of each knob have a code."""
        self.ranged: Mask = np.array(list(map(_is_ranged, self.knobs)))
        self._scales = np.array(list(map(_scale, self.knobs)), dtype=float).T
        self.anchored = baseline is not None
        self.origin: Array = np.where(self.ranged, 0.5, -1.0)
        """The baseline, or else the middle."""
        self.centre: Array = np.full(len(self.knobs), 0.5)
        """The share of each range that is nearest to the origin."""
        if baseline is not None:
            self.origin = self.encode([baseline])[0]
            shares = [knob.shares([baseline[knob.name]])[0] for knob in self.knobs]
            self.centre = np.nan_to_num(shares, nan=0.5)

    def __getitem__(self, arms: Labels | int) -> Array:
        """Return the points of arms."""
        self._catch_up()
        return self._points[arms]

    def _catch_up(self) -> None:
        if (known := len(self._points)) < len(self._space):
            new = [self._space[arm] for arm in range(known, len(self._space))]
            self._points = np.vstack([self._points, points := self.encode(new)])
            for arm, point in enumerate(points, known):
                self._arms.setdefault(point.tobytes(), arm)

    def arms_at(self, points: Array) -> Labels:
        """Return the arm that each point is, or `NO_ARM`."""
        self._catch_up()
        return np.array([self._arms.get(p.tobytes(), NO_ARM) for p in points], dtype=np.intp)

    def changes(self, points: Array) -> Array:
        """Count the moves from the origin to each point. Under `max_step` one may be several."""
        moves = (points != self.origin).astype(float)
        if self._step is not None:
            steps = np.ceil(np.abs(points - self.centre) / self._step - 1e-9)
            moves *= np.where(points < 0, 1, np.maximum(steps, 1))
        counts: Array = moves.sum(axis=1)
        return counts

    def encode(self, configs: Sequence[Config]) -> Array:
        """Return a row for each configuration."""
        points = np.zeros((len(configs), len(self.knobs)))
        for column, (knob, coded) in enumerate(zip(self.knobs, self._coded, strict=True)):
            values = [config[knob.name] for config in configs]
            if self.ranged[column]:
                points[:, column] = knob.shares(values)
            if coded:
                codes = {_key(value): -1 - place for place, value in enumerate(coded)}
                found = np.array([codes.get(_key(value), 0) for value in values])
                points[:, column] = np.where(found < 0, found, points[:, column])
        return points

    def snapped(self, shares: Array, knobs: Labels, starts: Array, reach: float = 1.0) -> Array:
        """Round the moves of `knobs` from `starts` to `shares`, to about the values that would run.

        One that would round to nothing goes a step instead, so that the model is not lured by a
        trial that cannot be made. None goes further than `reach`.
        """
        low, high, step, log = self._scales[:, knobs]
        span = np.where(log, np.log(np.where(log, high / np.where(log, low, 1), 1)), high - low)

        def value(share: Array) -> Array:
            values: Array = np.where(log, low * np.exp(share * span * log), low + share * span)
            return values

        here = value(starts)
        grain = np.where(step, step, (high - low) * _FINEST)
        typed = np.minimum(_DIGIT * np.abs(here), (high - low) / _STOPS)
        least = np.maximum(grain, np.floor(typed / grain) * grain)
        way = np.where(starts <= 0, 1, np.where(starts >= 1, -1, np.sign(shares - starts)))
        new = here + way * np.maximum(np.abs(value(shares) - here), least)
        new = np.clip(
            new, value(np.maximum(starts - reach, 0)), value(np.minimum(starts + reach, 1))
        )
        stops = (new - low) / grain
        inward = np.where(way > 0, np.floor(stops + 1e-9), np.ceil(stops - 1e-9))
        stops = np.where(step, stops.round() if reach >= 1 else inward, stops)
        new = np.clip(low + stops * grain, low, high)
        placed = np.where(log, np.log(np.where(log, new / np.where(log, low, 1), 1)), new - low)
        return np.where(new >= high - 1e-9 * (high - low), 1.0, placed / span)

    def decode(self, point: Array) -> Config:
        """Return a point's configuration. Its numbers are still to be rounded."""
        config = {}
        at_origin = (point == self.origin).tolist()
        for column, (knob, share) in enumerate(zip(self.knobs, point.tolist(), strict=True)):
            if at_origin[column] and self._start is not None:
                config[knob.name] = self._start[knob.name]
            elif share < 0:
                config[knob.name] = self._coded[column][-1 - int(share)]
            else:
                config[knob.name] = _value(knob, share)
        return config


def _key(value: Any) -> tuple[bool, Any]:
    return isinstance(value, bool), value


def _is_ranged(knob: Knob) -> bool:
    if isinstance(knob, Choice):
        return knob.ordered and knob.size > 1
    return knob.size - len(knob.special) > 1


def _coded(knob: Knob, baseline: Config | None) -> list[Any]:
    special = () if isinstance(knob, Choice) else knob.special
    listed = special if _is_ranged(knob) else knob.points()
    start = [] if baseline is None else [baseline[knob.name]]
    known = set(map(_key, listed))
    outside = [v for v in start if not (knob.admits(v) if _is_ranged(knob) else _key(v) in known)]
    return [*listed, *outside]


def _scale(knob: Knob) -> tuple[float, float, float, bool]:
    """Return the ends, the step or 0, and whether the scale is logarithmic. A list has ranks."""
    if not _is_ranged(knob) or isinstance(knob, Choice):
        return 0, max(knob.size - 1, 1), 1, False
    return knob.low, knob.high, knob.step or 0, knob.log


def _value(knob: Knob, share: float) -> Any:
    if isinstance(knob, Choice):
        return sorted(knob.values)[round(share * (knob.size - 1))]
    if share in (0, 1):
        return knob.high if share else knob.low
    if knob.log:
        return knob.low ** (1 - share) * knob.high**share
    return knob.low + share * (knob.high - knob.low)
