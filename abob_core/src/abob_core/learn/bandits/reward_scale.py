"""Turns a metric, in its own units, into a reward in [0, 1]."""

import math
from bisect import bisect_left, insort
from collections import deque
from collections.abc import Iterable, Sequence
from typing import Any

from abob_core.errors import AbobError
from abob_core.space.notation import parse_value
from abob_core.space.values import is_number

_WINDOW = 256
_TRIMMED = 2


def parse_reward_range(given: Any) -> tuple[float, float]:
    """Read the metric's bounds: a pair of numbers, or `lo..hi`."""
    ends: Any = list(map(parse_value, given.split(".."))) if isinstance(given, str) else given
    ends = list(ends) if isinstance(ends, Iterable) else []
    if len(ends) != 2 or not all(is_number(end) and math.isfinite(end) for end in ends):
        raise AbobError(f"the reward range must be two finite numbers, lo..hi, not {given!r}")
    if ends[0] >= ends[1]:
        raise AbobError(f"the reward range {given!r} is empty or inverted; put the lower end first")
    return float(ends[0]), float(ends[1])


def _share(value: float, low: float, high: float) -> float:
    if value >= high:
        return 0.5 if value == low else 1.0
    if value <= low:
        return 0.0
    # Halved, so that the widest spans do not overflow; the tiniest then vanish.
    span = high / 2 - low / 2
    return (value / 2 - low / 2) / span if span else 0.5


class Scale:
    """A linear map from two ends to 0 and 1, clipped. Higher values are better.

    Unless the ends are fixed, they are the nearly lowest and highest of the latest values. So an
    outlier or two move nothing, and a new level has taken over once the window has turned.
    """

    def __init__(self, ends: tuple[float, float] | None, recent: Sequence[float] = ()) -> None:
        self._ends = ends
        self.recent, self._ranked = deque(recent), sorted(recent)

    def reward(self, value: float) -> float:
        """Take `value` into account, and return its reward."""
        if self._ends is not None:
            return _share(value, *self._ends)
        ranked = self._ranked
        if len(ranked) == _WINDOW:
            del ranked[bisect_left(ranked, self.recent.popleft())]
        self.recent.append(value)
        insort(ranked, value)
        trim = min(_TRIMMED, len(ranked) // 8)
        return _share(value, ranked[trim], ranked[-1 - trim])
