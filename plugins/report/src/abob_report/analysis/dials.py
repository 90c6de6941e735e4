"""Lays each knob's values out along a line from 0 to 1."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from abob_core import Array, Choice, Knob, Labels, Space

_MOST_STOPS = 24
_MARGIN = 0.02


@dataclass(frozen=True)
class Dial:
    """One knob, as the arms use it."""

    knob: Knob
    values: Sequence[Any]
    """The distinct values: rising if they are numbers, else in the knob's order."""
    index: Labels
    """For each arm, the place of its value in `values`."""

    @property
    def ordered(self) -> bool:
        """Whether the values are numbers."""
        return not isinstance(self.knob, Choice) or self.knob.ordered

    @property
    def stepped(self) -> bool:
        """Whether each value has an equal share of the line."""
        return isinstance(self.knob, Choice) or len(self.values) <= _MOST_STOPS

    @property
    def spots(self) -> Array:
        """Where each of `values` lies."""
        if self.stepped:
            return (np.arange(len(self.values)) + 0.5) / len(self.values)
        return _MARGIN + (1 - 2 * _MARGIN) * self.knob.coordinates(self.values)[:, 0]

    def place(self, value: Any) -> float | None:
        """Return where a value lies, or None if that is off the line, as a baseline may be."""
        if not self.ordered:
            known = list(map(_identity, self.values))
            key = _identity(value)
            return float(self.spots[known.index(key)]) if key in known else None
        if isinstance(value, bool) or not isinstance(value, int | float):
            return None
        if not isinstance(self.knob, Choice) and not self.stepped:
            inside = self.knob.low <= value <= self.knob.high
            share = float(self.knob.coordinates([value])[0, 0])
            return _MARGIN + (1 - 2 * _MARGIN) * share if inside else None
        if not self.values[0] <= value <= self.values[-1]:
            return None
        return float(np.interp(float(value), np.array(self.values, dtype=float), self.spots))


def _identity(value: Any) -> tuple[bool, Any]:
    # True equals 1, and yet they are two settings.
    return isinstance(value, bool), value


def dials_of(space: Space) -> list[Dial]:
    """Return a dial for each knob that differs among the arms."""
    dials = []
    columns = zip(*(config.values() for config in space), strict=True)
    for knob, column in zip(space.knobs, columns, strict=True):
        keys = list(map(_identity, column))
        used = set(keys)
        if isinstance(knob, Choice) and not knob.ordered:
            distinct = [key for key in map(_identity, knob.values) if key in used]
        else:
            distinct = sorted(used)
        if len(distinct) > 1:
            places = {key: place for place, key in enumerate(distinct)}
            index = np.array([places[key] for key in keys], dtype=np.intp)
            dials.append(Dial(knob, [value for _, value in distinct], index))
    return dials
