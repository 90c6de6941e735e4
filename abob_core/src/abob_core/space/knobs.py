"""Knobs: what can be set, and where each value lies in the unit cube."""

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, asdict, dataclass
from fractions import Fraction
from typing import Any, TypeAlias

import numpy as np

from abob_core.errors import AbobError
from abob_core.space.datatypes import Array, State

Value: TypeAlias = int | float | bool | str
Config: TypeAlias = dict[str, Any]
"""A value for each knob, by name."""


def is_number(value: object) -> bool:
    """Tell numbers from booleans and text."""
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def plain_value(knob: str, value: object) -> Value:
    """Return `value` as a built-in number, boolean or string."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, int | str) or (isinstance(value, float) and math.isfinite(value)):
        return value
    raise AbobError(f"knob {knob!r}: {value!r} is not a finite number, a boolean or a string")


def identity(value: Value) -> tuple[bool, Value]:
    """Return a dictionary key that keeps True apart from 1."""
    return isinstance(value, bool), value


def _check_name(name: object) -> None:
    if not isinstance(name, str) or not name.strip():
        raise AbobError(f"a knob's name must be some text, not {name!r}")


@dataclass(frozen=True)
class _Range:
    name: str
    low: float
    high: float
    _: KW_ONLY
    log: bool = False
    step: float | None = None

    def __post_init__(self) -> None:
        _check_name(self.name)
        for field in ("low", "high", "step") if self.step is not None else ("low", "high"):
            object.__setattr__(self, field, self._number(getattr(self, field)))
        span = f"knob {self.name!r}: the range {self.low}..{self.high}"
        if self.low > self.high:
            raise AbobError(f"{span} is inverted; put the lower end first")
        if not math.isfinite(self.high - self.low):
            raise AbobError(f"{span} is too wide; narrow it")
        if self.log and self.low <= 0:
            raise AbobError(f"{span} is logarithmic, so it must lie above 0")
        if self.step is not None and self.step <= 0:
            raise AbobError(f"knob {self.name!r}: the step must be above 0, not {self.step}")

    def _number(self, value: Any) -> float:
        if not is_number(value) or not math.isfinite(value):
            raise AbobError(f"knob {self.name!r}: {value!r} is not a finite number")
        return float(value)

    @property
    def size(self) -> float:
        """How many values there are: an integer, or infinity."""
        if self.step is None:
            return 1 if self.low == self.high else math.inf
        return int((_exact(self.high) - _exact(self.low)) / _exact(self.step)) + 1

    def _nth(self, index: int) -> float:
        return float(_exact(self.low) + index * _exact(self.step or 0))

    def points(self) -> Sequence[Value]:
        """Return every value of a finite knob."""
        return [self._nth(index) for index in range(int(self.size))]

    def at(self, shares: Array) -> Sequence[Value]:
        """Return the values that lie these shares of the way along the range."""
        if self.log:
            spots = np.exp(math.log(self.low) * (1 - shares) + math.log(self.high) * shares)
        else:
            spots = self.low + shares * float(self.high - self.low)
        if self.step is None:
            rounded = (float(f"{spot:.15g}") for spot in spots.tolist())
            return [min(max(spot, self.low), self.high) for spot in rounded]
        size = int(self.size)
        places = (spots - self.low) / self.step + 0.5 if self.log else shares * float(size)
        indices = np.maximum(np.floor(places), 0).tolist()
        values = {index: self._nth(min(int(index), size - 1)) for index in set(indices)}
        return [values[index] for index in indices]

    @property
    def width(self) -> int:
        """How many coordinates the knob takes."""
        return 1

    def coordinates(self, values: Sequence[Value]) -> Array:
        """Place numbers in [0, 1], one row each. Those outside the range go to its ends."""
        ends = np.array([self.low, self.high], dtype=float)
        spots = np.clip(np.array(values, dtype=float), *ends)
        if self.log:
            spots, ends = np.log(spots), np.log(ends)
        placed: Array = (spots - ends[0]) / (ends[1] - ends[0] or 1.0)
        return placed[:, None]

    def admits(self, value: Value) -> bool:
        """Say whether `value` lies within the range."""
        return is_number(value) and self.low <= value <= self.high  # type: ignore[operator]


def _exact(number: float) -> Fraction:
    # As it was written, so that 0.1 goes three times into 0.3.
    return Fraction(repr(number))


@dataclass(frozen=True)
class Float(_Range):
    """Real numbers from `low` to `high` inclusive: all of them, or those `step` apart."""


@dataclass(frozen=True)
class Int(_Range):
    """Whole numbers from `low` to `high` inclusive, `step` apart."""

    _: KW_ONLY
    step: float | None = 1

    def __post_init__(self) -> None:
        if self.step is None:
            object.__setattr__(self, "step", 1)
        super().__post_init__()

    def _number(self, value: Any) -> int:
        if super()._number(value) % 1:
            raise AbobError(f"knob {self.name!r}: {value!r} is not a whole number; use Float")
        return int(value)

    def _nth(self, index: int) -> int:
        return int(self.low + index * (self.step or 1))

    def admits(self, value: Value) -> bool:
        """Say whether `value` is a whole number within the range."""
        return super().admits(value) and float(value).is_integer()


@dataclass(frozen=True)
class Choice:
    """One of some values. Numbers are ordered by rank; other values are all equally far apart."""

    name: str
    values: Sequence[Value]

    def __post_init__(self) -> None:
        _check_name(self.name)
        if isinstance(self.values, str | set) or not hasattr(self.values, "__iter__"):
            raise AbobError(f"knob {self.name!r}: give the choices as a list")
        values = tuple(plain_value(self.name, value) for value in self.values)
        if not values:
            raise AbobError(f"knob {self.name!r} is empty; give it at least one value")
        if len(set(map(identity, values))) < len(values):
            raise AbobError(f"knob {self.name!r} lists a value twice; list each once")
        object.__setattr__(self, "values", values)

    @property
    def ordered(self) -> bool:
        """Whether all the values are numbers."""
        return all(map(is_number, self.values))

    @property
    def size(self) -> float:
        """How many values there are."""
        return len(self.values)

    def points(self) -> Sequence[Value]:
        """Return every value."""
        return self.values

    def at(self, shares: Array) -> Sequence[Value]:
        """Return the values that lie these shares of the way along the list."""
        indices = np.minimum(shares * self.size, self.size - 1).astype(int)
        return [self.values[index] for index in indices.tolist()]

    @property
    def width(self) -> int:
        """How many coordinates the knob takes."""
        return 1 if self.size <= 2 or self.ordered else len(self.values)

    def coordinates(self, values: Sequence[Value]) -> Array:
        """Place admitted values, or any numbers if the knob is ordered, one row each."""
        if self.ordered:
            ranked = np.sort(np.array(self.values, dtype=float))
            ranks = np.linspace(0, 1, len(ranked))
            placed: Array = np.interp(np.array(values, dtype=float), ranked, ranks)
            return placed[:, None]
        index = {identity(value): place for place, value in enumerate(self.values)}
        places = np.array([index[identity(value)] for value in values])
        if self.width == 1:
            return places.astype(float)[:, None]
        corners = np.zeros((len(values), self.width))
        corners[np.arange(len(values)), places] = math.sqrt(0.5)
        return corners

    def admits(self, value: Value) -> bool:
        """Say whether `value` is one of the choices."""
        return identity(value) in map(identity, self.values)


Knob: TypeAlias = Int | Float | Choice
_KINDS: Mapping[str, type[Knob]] = {"int": Int, "float": Float, "choice": Choice}


def knob_state(knob: Knob) -> State:
    """Describe a knob in plain data."""
    if isinstance(knob, Choice):
        return {"kind": "choice", "name": knob.name, "values": list(knob.values)}
    return {"kind": "int" if isinstance(knob, Int) else "float", **asdict(knob)}


def knob_from_state(state: Mapping[str, Any]) -> Knob:
    """Rebuild the knob that `knob_state` described."""
    fields = dict(state)
    try:
        return _KINDS[fields.pop("kind")](**fields)
    except (KeyError, TypeError):
        raise AbobError(f"{dict(state)} is no knob; write it as 'name=lo..hi'") from None
