"""Lays each knob's values out along a line from 0 to 1."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from abob_core import Array, Choice, Knob, Labels, Space

_MOST_STOPS = 24
_MARGIN = 0.02
_SLOT = 0.14
"""The share of the line that a value beside the range takes."""


@dataclass(frozen=True)
class Dial:
    """One knob, as the arms use it."""

    knob: Knob
    values: Sequence[Any]
    """The distinct values: rising if they are numbers, else in the knob's order."""
    index: Labels
    """For each arm, the place of its value in `values`."""
    apart: int = 0
    """So many of the first values stand beside an ordered knob's range, as special ones do."""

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
        beside = (np.arange(self.apart) + 0.5) * self._start / max(self.apart, 1)
        return np.append(beside, self._along(self.values[self.apart :]))

    @property
    def _start(self) -> float:
        return min(_SLOT * self.apart, 0.5)

    def _along(self, values: Sequence[Any]) -> Array:
        return self._start + _MARGIN + (1 - self._start - 2 * _MARGIN) * self.knob.shares(values)

    def place(self, value: Any) -> float | None:
        """Return where a value lies, or None if that is off the line, as a baseline may be."""
        listed = list(map(_identity, self.values[: self.apart if self.ordered else None]))
        if (key := _identity(value)) in listed:
            return float(self.spots[listed.index(key)])
        numbers = self.values[self.apart :]
        if not (self.ordered and numbers) or isinstance(value, bool | str):
            return None
        if not isinstance(self.knob, Choice) and not self.stepped:
            inside = self.knob.low <= value <= self.knob.high
            return float(self._along([value])[0]) if inside else None
        if not numbers[0] <= value <= numbers[-1]:
            return None
        return float(np.interp(value, np.array(numbers, dtype=float), self.spots[self.apart :]))


def _identity(value: Any) -> tuple[bool, Any]:
    # True equals 1, and yet they are two settings.
    return isinstance(value, bool), value


def _in_order(knob: Knob, value: Any) -> bool:
    if isinstance(value, bool | str):
        return False
    return isinstance(knob, Choice) or bool(knob.low <= value <= knob.high)


def dials_of(space: Space) -> list[Dial]:
    """Return a dial for each knob that differs among the arms."""
    dials = []
    columns = zip(*(config.values() for config in space), strict=True)
    for knob, column in zip(space.knobs, columns, strict=True):
        keys = list(map(_identity, column))
        used = set(keys)
        apart = []
        if isinstance(knob, Choice) and not knob.ordered:
            listed = dict.fromkeys([*map(_identity, knob.values), *keys])
            distinct = [key for key in listed if key in used]
        else:
            apart = [key for key in dict.fromkeys(keys) if not _in_order(knob, key[1])]
            distinct = [*apart, *sorted(used.difference(apart))]
        if len(distinct) > 1:
            places = {key: place for place, key in enumerate(distinct)}
            index = np.array([places[key] for key in keys], dtype=np.intp)
            dials.append(Dial(knob, [value for _, value in distinct], index, len(apart)))
    return dials
