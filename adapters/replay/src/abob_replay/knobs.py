"""From the knob columns to arms: each cell's value, and which rows are one configuration."""

import logging
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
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
_PADDED = re.compile(r"\d+[.,]\d*[1-9]0+")
_VERSION = re.compile(r"(?:^|_)(?:ver|release)$|(?<!con)version$")
_QUOTED_OR_FRACTION = re.compile(
    r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|(\d+(?:\.\d+)?[eE][-+]?\d+|\d+\.\d+)"""
)
_UNUSED = "unused"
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


def read_settings(
    sheet: Sheet, columns: Mapping[str, Column], rows: Labels, conditional: bool
) -> dict[str, Setting]:
    """Read the knobs, sorted by name. If `conditional`, a trial may leave one empty."""
    cells = {name: columns[name].cells(rows) for name in sorted(columns, key=str.casefold)}
    values = {}
    for name, own in cells.items():
        plain = _values(sheet, columns[name], own, conditional)
        values[name] = _keep_versions(columns[name], own, plain)
        _warn_of_spellings(sheet, columns[name], own, plain, values[name])
    settings = {name: _setting(values[name], own) for name, own in cells.items()}
    for name, own in cells.items():
        if "" in own.texts:
            others = (setting.codes for other, setting in settings.items() if other != name)
            rest = combinations(others, len(rows))
            settings[name] = _fill_unused(sheet, columns[name], own, values[name], rest)
    return settings


def read_known_setting(
    sheet: Sheet, column: Column, rows: Labels, conditional: bool, known: Sequence[Value]
) -> Setting:
    """Read a knob whose values are `known`. A cell that can be read as one of them is read so."""
    cells, orders = column.cells(rows), set(map(_order, known))

    def choose(*readings: Value) -> Value:
        return next((value for value in readings if _order(value) in orders), readings[0])

    plain = _values(sheet, column, cells, conditional)
    values = list(map(choose, _keep_versions(column, cells, plain), plain, map(_shortest, plain)))
    if "" in cells.texts:
        median = _median(values)
        stand_in = choose(_spare_word(values), _UNUSED if median is None else median)
        values = [v if text else stand_in for text, v in zip(cells.texts, values, strict=True)]
    return _setting(values, cells)


def _shortest(value: Value) -> Value:
    """Spell the fractions of a list in their shortest way, so that `[0.10]` becomes `[0.1]`."""
    if not (isinstance(value, str) and value.startswith("[")):
        return value
    return _QUOTED_OR_FRACTION.sub(lambda m: str(float(m[1])) if m[1] else m[0], value)


def _values(sheet: Sheet, column: Column, cells: Cells, conditional: bool) -> list[Value]:
    decimal = decimal_mark(sheet, column, cells)
    if decimal == "," and sheet.delimiter != ";" and _holds_lists(sheet, cells):
        decimal = "."
    values = [_value(text, decimal) for text in cells.texts]
    _check(sheet, column, cells, values, conditional)
    return values


def _setting(values: Sequence[Value], cells: Cells) -> Setting:
    orders = list(map(_order, values))
    ranks = {order: rank for rank, order in enumerate(sorted(set(orders)))}
    codes = np.array([ranks[order] for order in orders], dtype=np.intp)
    return Setting([value for _, value in ranks], codes[cells.codes])


def _holds_lists(sheet: Sheet, cells: Cells) -> bool:
    """Tell a set of CPUs such as `0,1` from a number with a decimal comma."""
    longer = any("," in text and number(text, ",") is None for text in cells.texts)
    return longer or "." in marks_in(sheet)


def _bare(text: str) -> str:
    """Undo how programs keep Excel from changing a value."""
    return text[2:-1] if text.startswith('="') and text.endswith('"') else text


def _value(text: str, decimal: str) -> Value:
    text = _bare(text)
    if text.lower() in _TRUTH:
        return _TRUTH[text.lower()]
    # Such as a file mode or a mask, whose zeros matter.
    padded = text.isdigit() and text.startswith("0") and len(text) > 1
    if padded or (found := number(text, decimal)) is None:
        return unquote(text)
    return int(found) if found % 1 == 0 and abs(found) < 2**53 else found


def _order(value: Value) -> tuple[int, Value]:
    return (2 if isinstance(value, str) else int(isinstance(value, bool))), value


def _fill_unused(
    sheet: Sheet, column: Column, cells: Cells, values: list[Value], rest: Labels
) -> Setting:
    """Show an empty cell as a value that merges no two configurations. `rest` is the others'."""

    def filled(stand_in: Value) -> Setting:
        pairs = zip(cells.texts, values, strict=True)
        return _setting([value if text else stand_in for text, value in pairs], cells)

    def arms(setting: Setting) -> int:
        return int(combinations([rest, setting.codes], len(rest)).max())

    stand_in: Value = _spare_word(values)
    # A word among numbers would cost the knob its order.
    if (median := _median(values)) is not None:
        stand_in = median if arms(filled(median)) == arms(filled(stand_in)) else stand_in
    _log.warning(
        "%s: where a trial did not use this knob, it is shown as %s",
        sheet.where(cells.first_row(cells.texts.index("")), column), stand_in,
    )  # fmt: skip
    return filled(stand_in)


def _spare_word(values: Sequence[Value]) -> str:
    word = _UNUSED
    while word in values:
        word = f"({word})"
    return word


def _median(values: Sequence[Value]) -> Value | None:
    """Return the middle one of the values that are not empty, if all of those are numbers."""
    used = sorted(_order(value) for value in values if value != "")
    return used[len(used) // 2][1] if used and used[-1][0] == 0 else None


def _check(
    sheet: Sheet, column: Column, cells: Cells, values: Sequence[Value], conditional: bool
) -> None:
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
        no_number = numeric and (_MISSING.fullmatch(word) or re.search(r"\s\d|\d\s", word))
        if no_number if word else not conditional:
            what = f"{word[:60]!r} is not a number" if word else "the knob's value is missing"
            raise AbobError(
                f"{where(code)}: {what}; mend it, or if this is no knob, name the knobs with "
                "--knob-columns"
            )
        nothing = _MISSING.fullmatch(word) or word == "None"
        if (other := spelt.setdefault("" if nothing else spelling(word), word)) != word:
            _log.warning("%s: %r and %r count as two values", where(code), word, other)
    if numeric and any(words.values()):
        code, word = next(item for item in words.items() if item[1])
        _log.warning("%s: %r is no number, so the knob's values have no order", where(code), word)


def _keep_versions(column: Column, cells: Cells, values: list[Value]) -> list[Value]:
    """Keep 3.10 as text where it is no 3.1."""
    texts = list(map(_bare, cells.texts))
    padded = {
        c for c, text in enumerate(texts) if type(values[c]) is float and _PADDED.fullmatch(text)
    }
    # Whatever pads numbers with zeros pads them all, so it writes no 3.10 beside 3.1 or 3.9.
    shorter = {texts[code].rstrip("0") for code in padded}
    shorter |= {texts[code][:-2] + "9" for code in padded if texts[code].endswith(".10")}
    patched = (re.fullmatch(r"\d+\.\d+\.\d+", value) for value in values if type(value) is str)
    if padded and (_VERSION.search(column.key) or shorter.intersection(texts) or any(patched)):
        return [texts[code] if code in padded else value for code, value in enumerate(values)]
    return values


def _warn_of_spellings(
    sheet: Sheet, column: Column, cells: Cells, plain: list[Value], values: list[Value]
) -> None:
    """Warn where one of the `plain` numbers is kept as text, and wherever a spelling is lost."""

    def warn(code: int, message: str) -> None:
        where = sheet.where(cells.first_row(code), column)
        _log.warning("%s: %r %s", where, texts[code], message)

    texts = list(map(_bare, cells.texts))
    numbers = [code for code, value in enumerate(plain) if type(value) in (int, float)]
    fractions = (code for code in numbers if type(plain[code]) is float)
    if kept := [code for code in numbers if type(values[code]) is str]:
        warn(kept[0], "is kept as text, like a version; if it is a number, drop its last zeros")
    elif doubtful := [code for code in fractions if re.fullmatch(r"\d+\.[1-9]0", texts[code])]:
        first = doubtful[0]
        warn(first, f"is read as {values[first]}; if it is a version, put an apostrophe before it")
    spelt: dict[Value, str] = {}
    for code in numbers:
        if (other := spelt.setdefault(values[code], texts[code])) != texts[code]:
            warn(code, f"and {other!r} count as one value")
            break
