"""A sheet: named columns of text, whatever kind of file they came from."""

import itertools
import re
import unicodedata
from array import array
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from abob_core import AbobError, Direction, Labels

MAX_ROWS = 5_000_000
MAX_COLUMNS = 2000
_BATCH = 512
_HEAD = 2000
_COLOUR = re.compile(r"\x1b\[[0-9;]*m|[\u200b\ufeff]")


def tidy(text: str) -> str:
    """Remove what a reader cannot see: outer spaces, colour codes and other ways to spell é."""
    if text.isascii() and "\x1b" not in text:
        return text.strip()
    return re.sub("[\xa0\u202f]", " ", unicodedata.normalize("NFC", _COLOUR.sub("", text))).strip()


def key(name: str) -> str:
    """Return what is left of a name without its letter case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "_", unicodedata.normalize("NFKC", name).casefold()).strip("_")


def fold(name: str) -> str:
    """Return a name in lower case, with underscores for its spaces."""
    return "_".join(name.lower().split())


class Cells(NamedTuple):
    """Some rows of a column."""

    texts: list[str]
    codes: Labels
    """For each of the rows, its place in `texts`."""
    rows: Labels

    def first_row(self, code: int) -> int:
        """Return the first row that holds `texts[code]`."""
        return int(self.rows[np.argmax(self.codes == code)])


@dataclass(eq=False)
class Column:
    """Cells are kept joined by NULs, so a column that is never used costs only its bytes."""

    name: str
    batches: list[str] = field(default_factory=list)

    @property
    def key(self) -> str:
        """The name, as it is matched."""
        return key(self.name)

    def __iter__(self) -> Iterator[str]:
        return itertools.chain.from_iterable(batch.split("\0") for batch in self.batches)

    def head(self) -> list[str]:
        """Return the first cells that are not empty."""
        begun = itertools.dropwhile(lambda batch: not batch.strip("\0 "), self.batches)
        cells = itertools.chain.from_iterable(batch.split("\0") for batch in begun)
        return [cell for cell in map(tidy, itertools.islice(cells, _HEAD)) if cell]

    def begins_late(self) -> bool:
        """Say whether the column is empty in its first 2,000 rows."""
        return not any(map(tidy, itertools.islice(self, _HEAD)))

    def cells(self, rows: Labels) -> Cells:
        """Return these rows, in rising order, with each distinct text held, and so parsed, once."""
        seen: defaultdict[str, int] = defaultdict(itertools.count().__next__)
        codes = np.fromiter(map(seen.__getitem__, self.at(rows)), np.intp, len(rows))
        return Cells(list(map(tidy, seen)), codes, rows)

    def at(self, rows: Labels) -> Iterator[str]:
        """Yield these rows, in rising order, just as the file has them."""
        wanted = np.zeros(rows[-1] + 1, dtype=np.uint8)
        wanted[rows] = 1
        return itertools.compress(self, wanted.tobytes())


@dataclass
class Sheet:
    """Columns of equal length, and what the file itself says about them."""

    source: str
    unit: str = "line"
    """What `places` counts."""
    delimiter: str = ","
    columns: list[Column] = field(default_factory=list)
    places: "array[int]" = field(default_factory=lambda: array("q"))
    """Where in the file each row is."""
    header_line: int | None = None
    knobs: Sequence[str] = ()
    metric: str | None = None
    directions: dict[str, Direction] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.places)

    def add_column(self, name: str) -> None:
        """Add a column, which is empty in the rows so far."""
        if len(self.columns) >= MAX_COLUMNS:
            raise AbobError(f"{self.source} has more than {MAX_COLUMNS:,} columns; keep fewer")
        self.columns.append(Column(tidy(name), ["\0" * (len(self) - 1)] if len(self) else []))

    def extend(self, rows: Iterable[tuple[int, Sequence[str]]]) -> None:
        """Add rows, each with its place. A short one ends in empty cells."""
        rows = iter(rows)
        while batch := list(itertools.islice(rows, _BATCH)):
            places, cells = zip(*batch, strict=True)
            across = itertools.zip_longest(*cells, fillvalue="")
            for column in self.columns:
                column.batches.append("\0".join(next(across, ("",) * len(batch))))
            self.places.extend(places)
            if len(self) > MAX_ROWS:
                raise AbobError(f"{self.source} has more than {MAX_ROWS:,} rows; keep fewer")

    def named(self, *keys: str) -> Column | None:
        """Return the column that has the first of these keys that any has."""
        by_key = {column.key: column for column in reversed(self.columns)}
        return next((by_key[wanted] for wanted in keys if wanted in by_key), None)

    def where(self, row: int, column: Column) -> str:
        """Name a cell, for a message."""
        return f"{self.source}, {self.unit} {self.places[row]}, column {column.name!r}"

    @property
    def header(self) -> str:
        """The place of the columns' names, for a message."""
        return f"{self.source}, line {self.header_line}" if self.header_line else self.source
