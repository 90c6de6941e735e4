"""Turns the typed state of the learning code into plain data, and back."""

from typing import Any, TypeVar

import msgspec
import numpy as np

T = TypeVar("T")


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    raise NotImplementedError(f"{value!r} is not plain data")


def dump(value: Any) -> Any:
    """Return a copy of `value` that JSON can hold."""
    return msgspec.json.decode(msgspec.json.encode(value, enc_hook=_plain))


def load(data: Any, kind: type[T]) -> T:
    """Rebuild what `dump` was given. Data of another shape raises `msgspec.ValidationError`."""
    return msgspec.convert(data, kind, str_keys=True)
