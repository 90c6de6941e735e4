"""Finds the file that the options name, reads it, and remembers the last ones."""

import contextlib
import functools
import os
from dataclasses import replace
from importlib import resources
from pathlib import Path

from abob_core import AbobError, Direction, RunLog
from abob_replay.assembly import Recording, assemble
from abob_replay.decoding import read_utf8
from abob_replay.delimited import read_delimited
from abob_replay.options import ReplayOptions
from abob_replay.records import is_json, read_json
from abob_replay.runs import run_rows
from abob_replay.sheet import Sheet

_DATABASE = "run.db"
_SHIPPED_KNOBS = ("chunk_kb", "inflight")


def load(options: ReplayOptions, metric: str | None, direction: Direction | None) -> Recording:
    """Return the recording. While its file is unchanged, it is read and warned of only once."""
    return _load(options.trace and _version(_source(options.trace)), options, metric, direction)


def load_for_run(options: ReplayOptions, metric: str | None, run_dir: Path) -> Recording:
    """Return the recording with the arms and the metric that a run has stored.

    `metric` is the one that the user named, if any.
    """
    with RunLog(run_dir, check=False) as log:
        space, tuned = log.space, log.metrics[0]
    sheet, options = _open(options, metric)

    def assembled(sheet: Sheet) -> Recording:
        return assemble(sheet, options, tuned.name, tuned.direction, space)._replace(metric=tuned)

    try:
        return assembled(sheet)
    except AbobError:
        # The first release saw no workload, clock or status in a column that begins late.
        seen = [column for column in sheet.columns if not column.begins_late()]
        if len(seen) < len(sheet.columns):
            with contextlib.suppress(AbobError):
                return assembled(replace(sheet, columns=seen))
        raise


def holds_run(folder: Path) -> bool:
    """Say whether a run has begun in this folder."""
    return os.path.exists(folder / _DATABASE)


def _source(path: Path) -> Path:
    return path.parent if path.name == _DATABASE else path


def _version(path: Path) -> object:
    files = [path / _DATABASE, path / f"{_DATABASE}-wal"] if os.path.isdir(path) else [path]
    stats = (file.stat() for file in files if os.path.exists(file))
    return tuple((stat.st_ino, stat.st_size, stat.st_mtime_ns) for stat in stats if stat.st_size)


@functools.lru_cache(maxsize=2)
def _load(
    version: object, options: ReplayOptions, metric: str | None, direction: Direction | None
) -> Recording:
    return assemble(*_open(options, metric), metric, direction)


def _open(options: ReplayOptions, metric: str | None) -> tuple[Sheet, ReplayOptions]:
    """Return the sheet that the options name, and the options to read it with."""
    if options.trace is not None:
        return read_sheet(options.trace, metric), options
    shipped = resources.files("abob_replay") / "recordings" / f"{options.recording}.csv.gz"
    with resources.as_file(shipped) as file:
        sheet = _read_file(file, metric)
    sheet.source, sheet.header_line = f"the recording {options.recording!r}", None
    sheet.units["throughput"], sheet.directions["throughput"] = "MB/s", "maximize"
    return sheet, replace(options, knob_columns=options.knob_columns or _SHIPPED_KNOBS)


def read_sheet(path: Path, metric: str | None) -> Sheet:
    """Return the rows of a file or a run. The name of the metric helps to find a header."""
    path = _source(path)
    sheet = _read_run(path) if os.path.isdir(path) else _read_file(path, metric)
    if not len(sheet):
        raise AbobError(f"{sheet.source} holds no measurements")
    return sheet


def _read_file(path: Path, metric: str | None) -> Sheet:
    data = read_utf8(path)
    if not data or data.isspace():
        raise AbobError(f"{path} is empty")
    return read_json(str(path), data) if is_json(data) else read_delimited(str(path), data, metric)


def _read_run(folder: Path) -> Sheet:
    with RunLog(folder) as log:
        sheet = Sheet(str(folder), "step", units={m.name: m.unit for m in log.metrics})
        # A metric that was not tuned is logged as maximised unless its source knew better.
        sheet.directions = {m.name: m.direction for m in log.metrics if m.direction == "minimize"}
        rows = run_rows(log)
        for name in next(rows):
            sheet.add_column(name)
        sheet.extend(enumerate(rows))
    return sheet
