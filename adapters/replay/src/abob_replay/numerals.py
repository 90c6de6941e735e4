"""Numbers as people write them: decimal commas, thousands separators, signs and units."""

import logging
import math
import re
import unicodedata
from collections.abc import Iterable

import numpy as np

from abob_core import AbobError, Array, Labels
from abob_replay.sheet import Cells, Column, Sheet


def _notation(decimal: str, groups: str) -> re.Pattern[str]:
    # India groups by twos above the first thousand.
    whole = rf"[1-9]\d{{0,2}}(?:[{groups}]\d{{2,3}})*[{groups}]\d{{3}}|\d+"
    return re.compile(rf"[-+]?(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?")


_NOTATIONS = {".": _notation(".", ", '’"), ",": _notation(",", ". '’")}
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")
_AMOUNT = re.compile(r"([$€£¥]?) ?([-+(]?[\d.,][\d.,'’ ]*?(?:[eE][-+]?\d+)?[-)]?) ?(\D*)")
_FAILURE = re.compile(r"(?i)^#|err|fail|time.?out|timed|kill|exit|crash|abort|signal|exception")
_STANDS_FOR_INFINITY = 1e300
"""Programs record a failure as the largest float."""
_log = logging.getLogger("abob")


def _plain(text: str) -> str:
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).replace("−", "-").replace("–", "-")
    if text[:1] == "(" and text[-1:] == ")":
        return "-" + text[1:-1]
    return "-" + text[:-1] if text[-1:] == "-" else text


def number(text: str, decimal: str) -> int | float | None:
    """Return the finite number that `text` is under that decimal mark, if it is one."""
    if len(text) > 100 or not _NOTATIONS[decimal].fullmatch(text := _plain(text)):
        return None
    text = re.sub(rf"[^-+\deE{decimal}]", "", text).replace(",", ".")
    if text.lstrip("+-").isdigit():
        return int(text)
    return value if math.isfinite(value := float(text)) else None


def _marks_shown(texts: Iterable[str]) -> dict[str, int]:
    """Return each decimal mark that some text needs, with the place of the first such text."""
    shown: dict[str, int] = {}
    for place, text in enumerate(map(_plain, texts)):
        fits = [mark for mark, notation in _NOTATIONS.items() if notation.fullmatch(text)]
        if len(fits) == 1:
            shown.setdefault(fits[0], place)
    return shown


def marks_in(sheet: Sheet) -> set[str]:
    """Return the decimal marks that the first rows of any column need."""
    return {mark for column in sheet.columns for mark in _marks_shown(column.head())}


def decimal_mark(sheet: Sheet, column: Column, cells: Cells) -> str:
    """Return the column's decimal mark: by its own cells, the other columns, or the delimiter."""
    texts = cells.texts
    if sheet.delimiter == "," and not any("," in text for text in texts):
        return "."
    shown = _marks_shown(texts)
    if len(shown) > 1:
        one, other = sorted(shown.values())
        raise AbobError(
            f"{sheet.where(cells.first_row(other), column)}: {texts[other]!r} has another decimal "
            f"mark than {texts[one]!r} above it; write all the column's numbers one way"
        )
    unclear = {i: found[1] for i, text in enumerate(texts) if (found := _EITHER.fullmatch(text))}
    if shown or not unclear:
        return next(iter(shown), ".")
    if len(elsewhere := marks_in(sheet)) == 1:
        return elsewhere.pop()
    place, mark = next(iter(unclear.items()))
    if sheet.delimiter == "," or (mark == ",") == (sheet.delimiter == ";"):
        return "," if sheet.delimiter == ";" else "."
    doubt = (
        f"{sheet.where(cells.first_row(place), column)}: the {mark!r} in {texts[place]!r} could "
        "be a decimal mark or a thousands separator"
    )
    if any(text.lstrip("+-").isdigit() for text in texts):
        raise AbobError(f"{doubt}; save the file with commas between cells and decimal points")
    # Every number has it, so the reading changes their scale alone.
    _log.warning("%s; it is read as a decimal mark", doubt)
    return mark


def amounts(sheet: Sheet, column: Column, rows: Labels) -> tuple[Array, str]:
    """Return each row's number, and the unit that they carry. Empty or failed is NaN."""
    values, unit = _ordinary(sheet, column, rows), ""
    if values is None:
        cells = column.cells(rows)
        values, unit = _written(sheet, column, cells)
        values = values[cells.codes]
    values[np.abs(values) > _STANDS_FOR_INFINITY] = np.nan
    return values, unit


def _ordinary(sheet: Sheet, column: Column, rows: Labels) -> Array | None:
    """Read what programs write, in a fraction of the time and memory that `_written` takes."""

    def read(text: str) -> float:
        try:
            return float(text)
        except ValueError:
            if _is_failure(text):
                return math.nan
            raise

    if sheet.delimiter != ",":
        pointed = next((text for text in column.at(rows) if "." in text), "")
        if _EITHER.fullmatch(pointed.strip()):
            return None
    try:
        return np.fromiter(map(read, column.at(rows)), float, len(rows))
    except ValueError:
        return None


def _is_failure(text: str) -> bool:
    return not re.search(r"\d", text) or bool(_FAILURE.search(text))


def _written(sheet: Sheet, column: Column, cells: Cells) -> tuple[Array, str]:
    def refuse(place: int, why: str) -> AbobError:
        where = sheet.where(cells.first_row(place), column)
        return AbobError(f"{where}: {cells.texts[place][:60]!r} {why}")

    not_a_number = "is not a number; mend it, or empty the cell if the measurement failed"
    bare, unit = [""] * len(cells.texts), None
    for place, text in enumerate(cells.texts):
        if _is_failure(text):
            continue
        if not (parts := _AMOUNT.fullmatch(_plain(text))):
            raise refuse(place, not_a_number)
        bare[place], own = parts[2], parts[1] + parts[3]
        if unit is not None and own != unit:
            above = f"are in {unit!r}" if unit else "have no unit"
            raise refuse(place, f"differs from the numbers above it, which {above}; use one unit")
        unit = own
    decimal = decimal_mark(sheet, column, cells._replace(texts=bare))
    values = np.full(len(bare), np.nan)
    for place, text in enumerate(bare):
        if text:
            if (value := number(text, decimal)) is None:
                raise refuse(place, not_a_number)
            values[place] = value
    return values, unit or ""
