"""Reads CSV and its kin: finds the delimiter and the header, and passes over what is no data."""

import contextlib
import csv
import itertools
import logging
import re
from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

from abob_core import AbobError
from abob_replay.decoding import lines_of
from abob_replay.sheet import Sheet, key, tidy

Row: TypeAlias = tuple[int, list[str]]
"""A line's number, and its cells."""

_DELIMITERS = "\t;,| "
_LOOK_AHEAD = 200
_NUMERIC = re.compile(r"[-+−(]?[.,]?\d[\d\s.,'’]*(?:[eE][-+]?\d+)?(?:\)|-|\s*%|\s+[^\W\d]\S*)?")
_WITH_UNIT = re.compile(r"\d[\d.,]*[^\W\d]\S*")
_ASIDE = ("#", "//", "```")
_TOTALS = {"total", "totals", "grand_total", "subtotal", "summe", "gesamt"}
_STATISTICS = {"sum", "average", "avg", "mean", "median", "min", "max", "count"}
"""These may also be a knob's values."""
_log = logging.getLogger("abob")


class _Header(NamedTuple):
    merit: tuple[bool, bool, bool, int]
    delimiter: str
    line: int
    names: list[str]


def read_delimited(source: str, data: bytes, metric: str | None) -> Sheet:
    """Return the table in `data`. The name of the metric helps to find its header."""
    declared = re.match(rb'\s*"?sep=([^\r\n])"?[,;\t ]*[\r\n]', data, re.IGNORECASE)
    delimiters = declared[1].decode() if declared else _DELIMITERS
    headers = (_find_header(data, delimiter, metric) for delimiter in delimiters)
    header = max(filter(None, headers), key=lambda found: found.merit, default=None)
    if header is None:
        raise AbobError(
            f"{source}, line 1: found no header; the table needs a row that names its columns, "
            "two or more, above the measurements"
        )
    sheet = Sheet(source, delimiter=header.delimiter, header_line=header.line)
    rows = _rows(source, data, header.delimiter, header.line - 1)
    next(rows)
    names = header.names
    if "params" in names and "number" in names and (second := next(rows, None)):
        if second[1][names.index("number") :][:1] == [""]:
            # Optuna's `multi_index=True` spreads each name over two rows.
            pairs = itertools.zip_longest(names, second[1], fillvalue="")
            names = ["_".join(filter(None, pair)) for pair in pairs]
        else:
            rows = itertools.chain([second], rows)
    for name in names:
        sheet.add_column(name)
    sheet.extend(_without_totals(source, _body(source, rows, header.names)))
    return sheet


def _rows(source: str, data: bytes, delimiter: str, skip: int = 0) -> Iterator[Row]:
    """Yield the rows after `skip` lines. A quote out of place is an error."""
    lines: Iterator[str] = itertools.islice(lines_of(data), skip, None)
    if delimiter == " ":
        lines = (line.strip() + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    line = skip + 1
    try:
        for cells in reader:
            yield line, cells
            line = skip + reader.line_num + 1
    except csv.Error as error:
        raise AbobError(f"{source}, line {line}: {error}; check the quotes there") from error


def _first_rows(data: bytes, delimiter: str) -> list[Row]:
    rows: list[Row] = []
    lines = list(itertools.islice(lines_of(data), _LOOK_AHEAD))
    end = 0
    while end < len(lines):
        # A quoted cell may span a few lines, but a stray quote in a title must not swallow any.
        start, ends = end, range(end + 1, end + 9)
        end = next((e for e in ends if "".join(lines[start:e]).count('"') % 2 == 0), start + 1)
        number, line = start + 1, "".join(lines[start:end])
        with contextlib.suppress(csv.Error):
            text = line.strip() if delimiter == " " else line
            cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])
            if any(cells := list(map(tidy, cells))):
                rows.append((number, cells))
    return rows


def _find_header(data: bytes, delimiter: str, metric: str | None) -> _Header | None:
    """Return the fullest row of names, of those that are as wide as the rows below."""
    rows = _first_rows(data, delimiter)
    wanted = key(metric or "")
    found = []
    for place, (line, cells) in enumerate(rows):
        has_metric = bool(wanted) and wanted in map(key, cells)
        if not has_metric and any(map(_NUMERIC.fullmatch, cells)):
            continue
        if (filled := sum(map(bool, cells))) < 2:
            continue
        below = [row for _, row in rows[place + 1 : place + 21]]
        alike = 2 * sum(len(row) == len(cells) for row in below) >= len(below)
        numbers = any(_NUMERIC.fullmatch(c) or _WITH_UNIT.fullmatch(c) for r in below for c in r)
        if delimiter != " " or (alike and numbers):
            names = [cells[0].lstrip("#").strip(), *cells[1:]]
            on_top = bool(below) and any(map(_NUMERIC.fullmatch, below[0]))
            merit = delimiter != " ", numbers, alike, 4 * filled + 2 * has_metric + on_top
            found.append(_Header(merit, delimiter, line, names))
    return max(found, key=lambda header: header.merit, default=None)


def _body(source: str, rows: Iterator[Row], names: list[str]) -> Iterator[Row]:
    width, short, first_short = len(names), 0, 0
    for line, cells in rows:
        if not "".join(cells).strip():
            continue
        if len(cells) != width:
            if cells[0].startswith(_ASIDE):
                continue
            if "".join(cells[width:]).strip():
                raise AbobError(
                    f"{source}, line {line}, column {width + 1}: the row has {len(cells)} cells, "
                    f"but the header has {width}; put quotes around a value that holds a delimiter"
                )
            if any(names[len(cells) :]):
                short, first_short = short + 1, first_short or line
            cells = cells[:width]
        # Files that were joined repeat their header.
        if cells[0].strip() != names[0] or list(map(tidy, cells)) != names:
            yield line, cells
    if short:
        _log.warning(
            "%s: rows with fewer cells than the header, whose last columns count as empty: %d, "
            "the first on line %d", source, short, first_short,
        )  # fmt: skip


def _without_totals(source: str, rows: Iterator[Row]) -> Iterator[Row]:
    tail = list(itertools.islice(rows, 8))
    for row in rows:
        tail.append(row)
        yield tail.pop(0)
    while len(tail) > 1 and _is_total(tail[-1][1], tail[0][1]):
        _log.warning("%s, line %d sums up the others, and is left out", source, tail.pop()[0])
    yield from tail


def _is_total(cells: list[str], ordinary: list[str]) -> bool:
    label, usual = next(((c, u) for c, u in zip(cells, ordinary, strict=False) if c), ("", ""))
    if key(label) in _STATISTICS:
        return usual.strip()[:1].isdigit() or sum(map(bool, cells)) < sum(map(bool, ordinary))
    return key(label) in _TOTALS and key(label) != key(usual)
