"""A run's rounds as rows of text: what `abob export` writes, and what a run folder replays as."""

import re
from collections import Counter
from collections.abc import Iterator
from datetime import UTC, datetime
from typing import Any

from abob_core import RunLog

_LEADING = ("step", "time", "kind", "host", "goal")
OUTCOME = "outcome"
"""The knobs stand between `goal` and this column, and the metrics after it."""
_DETAIL = "detail"
OWN = (*_LEADING, OUTCOME, _DETAIL)
_TRAILING = ("role", "workload")
"""A knob or a metric of the same name keeps it, and the column becomes `round:role`."""
TRAILING_KEYS = (*_TRAILING, *(f"round_{name}" for name in _TRAILING))
_COUNTED = "kind IN ('tune', 'baseline')"
_NOT_TEXT = re.compile(
    r"""(?isx) [\s=+\-@'＝＋－＠].*  # a formula, or our own mark
    | true | false
    | [($]?\.?\d[\d,\ ]*\.?\d*(?:e[-+]?\d+)?[-%)]?  # a number
    | \d+(?:[-/:]\d+)+  # a date or a time"""
)


def quote(text: str) -> str:
    """Mark, with an apostrophe, text that a spreadsheet would take for anything else."""
    text = text.replace("\0", "")
    return f"'{text}" if _NOT_TEXT.fullmatch(text) else text


def unquote(cell: str) -> str:
    """Undo `quote`."""
    marked = cell == "'" or (cell.startswith("'") and _NOT_TEXT.fullmatch(cell[1:]))
    return cell[1:] if marked else cell


def _cell(value: Any) -> str:
    if isinstance(value, str):
        # A lone mark, as an empty cell would mean that the value is missing.
        return quote(value) or "'"
    return "" if value is None else str(value).lower()


def run_rows(log: RunLog) -> Iterator[list[str]]:
    """Yield a header, and then each round that `--steps` counts."""
    knobs, tuned = log.space.names, log.metrics[0]
    reported = f"SELECT DISTINCT key FROM rounds, json_each(rounds.metrics) WHERE {_COUNTED}"
    metrics = list(dict.fromkeys([tuned.name, *(name for (name,) in log.query(reported))]))
    uses = Counter(map(_letters, (*OWN, *knobs, *metrics)))

    def title(kind: str, name: str) -> str:
        return quote(name) if uses[_letters(name)] == 1 else f"{kind}:{name}"

    yield [
        *_LEADING,
        *(title("knob", name) for name in knobs),
        OUTCOME,
        *(title("metric", name) for name in metrics),
        _DETAIL,
        *(f"round:{name}" if uses[name] else name for name in _TRAILING),
    ]
    goal = f"{tuned.direction} {tuned.name}"
    for step, past in enumerate(log.rounds(_COUNTED)):
        time = datetime.fromtimestamp(past.time, UTC).isoformat(timespec="milliseconds")
        measured = {**past.metrics, tuned.name: past.value}
        yield [
            *(str(step), time, past.kind, quote(past.host or ""), goal),
            *(_cell(past.config.get(name)) for name in knobs),
            past.outcome,
            *(_cell(measured.get(name)) for name in metrics),
            quote(past.detail),
            *(past.role or "", _cell(past.workload)),
        ]


def _letters(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold())
