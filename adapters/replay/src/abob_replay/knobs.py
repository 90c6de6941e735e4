"""From the knob columns to arms: each cell's value, and which rows are one configuration."""

import logging
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from abob_core import AbobError, Labels
from abob_replay.numerals import decimal_mark, marks_in, number
from abob_replay.runs import unquote
from abob_replay.sheet import Cells, Column, Sheet

Value: TypeAlias = int | float | bool | str

_TRUTH = dict.fromkeys(("true", "wahr", "vrai", "verdadero"), True)
_TRUTH |= dict.fromkeys(("false", "falsch", "faux", "falso"), False)
_MISSING = re.compile(r"(?i)|nan|n/a|na|null|[-?]|#[A-Z/0]+[!?]?")
_log = logging.getLogger("abob")


class Setting(NamedTuple):
    """One knob in every row."""

    values: list[Value]
    """Distinct, and in order."""
    codes: Labels


def combinations(columns: Iterable[Labels], rows: int) -> Labels:
    """Number the distinct combinations of some columns' codes from 0, in sorted order."""
    combined = np.zeros(rows, dtype=np.intp)
    for codes in columns:
        combined = combined * (codes.max() + 1) + codes
        if combined.max() <= rows:
            # Counting is faster than sorting, where the combinations are few.
            combined = (np.cumsum(np.bincount(combined) > 0) - 1)[combined]
        else:
            combined = np.unique(combined, return_inverse=True)[1]
    return combined


def spelling(text: str) -> str:
    """Return what two labels share if they differ only as typing does."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().rstrip(".").split())


def read_setting(sheet: Sheet, column: Column, rows: Labels, conditional: bool) -> Setting:
    """Read a knob's column. A `conditional` knob may be empty, where a trial did not use it."""
    cells = column.cells(rows)
    decimal = decimal_mark(sheet, column, cells)
    if decimal == "," and sheet.delimiter != ";" and _holds_lists(sheet, cells):
        decimal = "."
    values = [_value(text, decimal) for text in cells.texts]
    if conditional and "" in cells.texts:
        values = _fill_unused(sheet, column, cells, values)
    _check(sheet, column, cells, values)
    orders = list(map(_order, values))
    ranks = {order: rank for rank, order in enumerate(sorted(set(orders)))}
    codes = np.array([ranks[order] for order in orders], dtype=np.intp)
    return Setting([value for _, value in ranks], codes[cells.codes])


def _holds_lists(sheet: Sheet, cells: Cells) -> bool:
    """Tell a set of CPUs such as `0,1` from a number with a decimal comma."""
    longer = any("," in text and number(text, ",") is None for text in cells.texts)
    return longer or "." in marks_in(sheet)


def _value(text: str, decimal: str) -> Value:
    if text.startswith('="') and text.endswith('"'):
        # How programs keep Excel from changing a value.
        text = text[2:-1]
    if text.lower() in _TRUTH:
        return _TRUTH[text.lower()]
    # Such as a file mode or a mask, whose zeros matter.
    padded = text.isdigit() and text.startswith("0") and len(text) > 1
    if padded or (found := number(text, decimal)) is None:
        return unquote(text)
    return int(found) if found % 1 == 0 and abs(found) < 2**53 else found


def _order(value: Value) -> tuple[int, Value]:
    return (2 if isinstance(value, str) else int(isinstance(value, bool))), value


def _fill_unused(sheet: Sheet, column: Column, cells: Cells, values: list[Value]) -> list[Value]:
    used = sorted(_order(value) for value in values if value != "")
    # A word among numbers would cost the knob its order.
    stand_in = used[len(used) // 2][1] if used and used[-1][0] == 0 else "unused"
    _log.warning(
        "%s: where a trial did not use this knob, it is shown as %s",
        sheet.where(cells.first_row(cells.texts.index("")), column), stand_in,
    )  # fmt: skip
    return [stand_in if value == "" else value for value in values]


def _check(sheet: Sheet, column: Column, cells: Cells, values: Sequence[Value]) -> None:
    def where(code: int) -> str:
        return sheet.where(cells.first_row(code), column)

    words = {
        code: value
        for code, value in enumerate(values)
        if isinstance(value, str) and value == cells.texts[code]
    }
    numeric = any(type(value) in (int, float) for value in values)
    spelt: dict[str, str] = {}
    for code, word in words.items():
        if not word or (numeric and (_MISSING.fullmatch(word) or re.search(r"\s\d|\d\s", word))):
            what = f"{word[:60]!r} is not a number" if word else "the knob's value is missing"
            raise AbobError(
                f"{where(code)}: {what}; mend it, or if this is no knob, name the knobs with "
                "--knob-columns"
            )
        if (other := spelt.setdefault(spelling(word), word)) != word:
            _log.warning("%s: %r and %r count as two values", where(code), word, other)
    if numeric and words:
        code, word = next(iter(words.items()))
        _log.warning("%s: %r is no number, so the knob's values have no order", where(code), word)
