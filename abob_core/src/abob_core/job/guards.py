"""Reads the guards that a user writes."""

import re
from collections.abc import Sequence
from typing import Any

from abob_core.errors import AbobError
from abob_core.learn.guards import Guard
from abob_core.space.expressions import Parser
from abob_core.space.notation import parse_value
from abob_core.space.values import is_number


def parse_guard(given: Any) -> Guard:
    """Read `METRIC < LIMIT`, or the same with `<=`, `>`, `>=`, `==` or `!=`."""
    match = re.fullmatch(r"([^<>=!]*[^<>=!\s])\s*([<>]=?|[=!]=)(.+)", str(given).strip())
    limit: Any = match and parse_value(match[3])
    if match and is_number(limit):
        return Guard(match[1], match[2], limit)
    advice = "write a metric and a plain number: 'p99_ms < 20', or 'p99_ms < 1.2 * baseline'"
    if match and "baseline" in limit:
        try:
            return Guard(match[1], match[2], limit, Parser(limit, ["baseline"]).formula())
        except AbobError:
            advice = "write the limit as a sum or a product, such as 'p99_ms < 1.2 * baseline + 2'"
    raise AbobError(f"{given!r} is no guard; {advice}")


def amended(old: Sequence[Guard], new: Sequence[Guard]) -> tuple[Guard, ...]:
    """Add guards to a run's. Each replaces those that limit the same metric on the same side."""
    sides = {(guard.metric, guard.comparison[0]) for guard in new}
    return (*(guard for guard in old if (guard.metric, guard.comparison[0]) not in sides), *new)
