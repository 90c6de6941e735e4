"""The values that a knob can have, and the arrays and plain data that every layer passes around."""

import math
import numbers
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from abob_core.errors import AbobError

Array: TypeAlias = NDArray[np.float64]
Labels: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]
State: TypeAlias = dict[str, Any]
"""Plain data that strict JSON can hold: no tuples, arrays, NaN or infinity."""


Value: TypeAlias = int | float | bool | str
Config: TypeAlias = dict[str, Any]
"""A value for each knob, by name."""


def is_number(value: object) -> bool:
    """Tell numbers from booleans and text."""
    return isinstance(value, (float, int, numbers.Real)) and not isinstance(value, bool)


def is_finite(value: Any) -> bool:
    """Say whether any object is a finite number."""
    try:
        return math.isfinite(value)
    except (TypeError, OverflowError):
        return False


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
