"""Times as people write them: steps, epoch numbers, ISO 8601 and local dates."""

import functools
import re
from datetime import UTC, datetime

import numpy as np
from dateutil import parser

from abob_core import AbobError, Array, Labels
from abob_replay.numerals import amounts
from abob_replay.sheet import Cells, Column, Sheet

_DAY = 86400
_DATED = re.compile(r"\d[:/]\d|\d[-.]\d+[-.]\d\d?(?:\d\d)?\b|\d[-\s]*[A-Za-z]{3}\w*[-\s]+\d|\dT\d")
_DATED_IN_WORDS = re.compile(r"[A-Za-z]{3}\w*\.? \d+,? \d{4}")
_CLOCK = re.compile(r"(?i)(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))?(?:\s*([ap])\.?m\b\.?)?")
_YEAR_LAST = re.compile(r"(?<![\d./-])(\d\d?)([./-]) ?(\d\d?)\2 ?\d\d")
_SUMMER_ZONES = ("DT", "CEST", "EEST", "WEST", "BST")


def is_dated(text: str) -> bool:
    """Tell a date or a time of day from a number."""
    return bool(_DATED.search(text) or _DATED_IN_WORDS.search(text))


def moments(sheet: Sheet, column: Column, rows: Labels) -> tuple[Array, bool]:
    """Return each row's time, in any one unit, and whether they are dates, not mere numbers."""
    if is_dated(next(column.at(rows))):
        cells = column.cells(rows)
        seconds = _iso(sheet, column, cells)
        return _local(sheet, column, cells) if seconds is None else seconds, True
    values = amounts(sheet, column, rows)[0]
    if len(missing := rows[np.isnan(values)]):
        raise _no_time(sheet, column, column.cells(missing[:1]), 0)
    return values, False


def _no_time(sheet: Sheet, column: Column, cells: Cells, code: int) -> AbobError:
    text = cells.texts[code]
    what = f"{text[:60]!r} is not a step or a time" if text else "the step or time is missing"
    where = sheet.where(cells.first_row(code), column)
    return AbobError(f"{where}: {what}; write a number, or a time like 2024-03-01T10:00:00")


def _iso(sheet: Sheet, column: Column, cells: Cells) -> Array | None:
    seconds = np.empty(len(cells.texts))
    try:
        first = datetime.fromisoformat(cells.texts[0])
        for code, text in enumerate(cells.texts):
            seconds[code] = (datetime.fromisoformat(text) - first).total_seconds()
    except ValueError:
        return None
    except TypeError:
        raise AbobError(
            f"{sheet.where(cells.first_row(code), column)}: of {text!r} and {cells.texts[0]!r} "
            "only one has a time zone; give all the times one, or none"
        ) from None
    return seconds[cells.codes]


def _local(sheet: Sheet, column: Column, cells: Cells) -> Array:
    dates = {i: found for i, text in enumerate(cells.texts) if (found := _YEAR_LAST.search(text))}
    day_first = [i for i, date in dates.items() if int(date[1]) > 12 or date[2] == "."]
    month_first = [i for i, date in dates.items() if int(date[3]) > 12]
    if day_first and month_first:
        code = max(day_first[0], month_first[0])
        doubt = "has its day and month in another order than the dates above it"
    elif day_first or month_first or not dates:
        return _read(sheet, column, cells, bool(day_first))
    else:
        one, other = (_read(sheet, column, cells, order) for order in (False, True))
        if not (differs := one != other).any():
            return one
        rising = [reading for reading in (one, other) if (np.diff(reading) >= 0).all()]
        if len(rising) == 1:
            return rising[0]
        code, doubt = int(cells.codes[differs.argmax()]), "could have its day or its month first"
    where = sheet.where(cells.first_row(code), column)
    raise AbobError(f"{where}: {cells.texts[code]!r} {doubt}; write dates like 2024-03-01")


def _read(sheet: Sheet, column: Column, cells: Cells, day_first: bool) -> Array:
    # dateutil is slow, and a long trace has few dates: so it is given each with its clock at 0.
    @functools.cache
    def midnight(date: str) -> float:
        flipped = day_first and bool(_YEAR_LAST.search(date))
        start = datetime(2000, 1, 1, tzinfo=UTC)
        moment: datetime = parser.parse(date, default=start, dayfirst=flipped, tzinfos=_offset)
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()

    days, clocks = np.empty(len(cells.texts)), np.zeros(len(cells.texts))
    for code, text in enumerate(cells.texts):
        if not is_dated(text):
            raise _no_time(sheet, column, cells, code)
        if clock := _CLOCK.search(text):
            hours = int(clock[1]) % 12 + 12 * (clock[4] in "pP") if clock[4] else int(clock[1])
            seconds = float((clock[3] or "0").replace(",", "."))
            clocks[code] = 3600 * hours + 60 * int(clock[2]) + seconds
            text = f"{text[: clock.start()]}00:00:00{text[clock.end() :]}"
        try:
            days[code] = midnight(text)
        except (ValueError, OverflowError):
            raise _no_time(sheet, column, cells, code) from None
    values: Array = (days - days[0] + clocks - clocks[0])[cells.codes]
    if _CLOCK.fullmatch(cells.texts[0]):
        # With no date, a clock that jumps far back has passed midnight.
        values += _DAY * np.cumsum(np.diff(values, prepend=0) < -_DAY / 2)
    return values


def _offset(zone: str | None, offset: int | None) -> int:
    """Place a named zone against its own winter time, which is all that differences need."""
    return 3600 * (zone or "").endswith(_SUMMER_ZONES) if offset is None else offset
