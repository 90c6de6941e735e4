"""The values that a knob can have."""

import math
import numbers
from typing import Any, TypeAlias

import numpy as np

from abob_core.errors import AbobError

Value: TypeAlias = int | float | bool | str
Config: TypeAlias = dict[str, Any]
"""A value for each knob, by name."""


def is_number(value: object) -> bool:
    """Tell numbers from booleans and text."""
    return isinstance(value, (float, int, numbers.Real)) and not isinstance(value, bool)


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
