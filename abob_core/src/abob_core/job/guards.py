"""Guards: the operator's limits on any metric."""

import math
import operator
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from abob_core.errors import AbobError
from abob_core.space.notation import parse_value
from abob_core.space.values import is_number

_COMPARISONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_COMPARISONS |= {"==": operator.eq, "!=": operator.ne}


@dataclass(frozen=True)
class Guard:
    """A condition that every round must meet, such as `p99_ms < 20`."""

    metric: str
    comparison: str
    limit: float

    def __str__(self) -> str:
        return f"{self.metric} {self.comparison} {self.limit}"

    def breach(self, metrics: Mapping[str, float]) -> str | None:
        """Describe the breach, if these metrics show one."""
        value = metrics.get(self.metric)
        if value is None or _COMPARISONS[self.comparison](value, self.limit):
            return None
        return f"{self.metric} was {value:.4g}, against the guard '{self}'"

    def slack(self, metrics: Mapping[str, float]) -> float | None:
        """Say how far within the limit these metrics are, as `Feedback.slack` does."""
        value = metrics.get(self.metric)
        if value is None or not self.limit or self.comparison in ("==", "!="):
            return None
        # Like a logarithm down to a tenth of the limit, and then linear, through 0 and below.
        above = math.asinh(max(-1e9, min(10 * value / abs(self.limit), 1e9)))
        above -= math.asinh(math.copysign(10, self.limit))
        return above if self.comparison.startswith(">") else -above


def parse_guard(given: Any) -> Guard:
    """Read `METRIC < NUMBER`, or the same with `<=`, `>`, `>=`, `==` or `!=`."""
    match = re.fullmatch(r"([^<>=!]*[^<>=!\s])\s*([<>]=?|[=!]=)(.+)", str(given).strip())
    limit: Any = match and parse_value(match[3])
    if match is None or not is_number(limit):
        raise AbobError(f"{given!r} is no guard; write a metric and a plain number: 'p99_ms < 20'")
    return Guard(match[1], match[2], limit)
