"""`abob export`: a run as CSV."""

import csv
import io
import os
import sys
from pathlib import Path
from typing import TextIO

import click

from abob_core import AbobError, RunLog
from abob_replay.runs import run_rows


@click.command()
@click.argument("run_dir", metavar="DIR", type=Path)
@click.option("--output", "-o", metavar="FILE", type=Path, help="Default: standard output.")
def export(run_dir: Path, output: Path | None) -> None:
    """Write a run's rounds as CSV, even while it is going.

    The file replays as it is: abob tune --adapter replay --trace FILE
    """
    with RunLog(run_dir) as log:
        if output is None or str(output) == "-":
            if isinstance(sys.stdout, io.TextIOWrapper):
                sys.stdout.reconfigure(encoding="utf-8", errors="replace")
            _write(log, sys.stdout)
            return
        try:
            _save(log, output)
        except OSError as error:
            raise AbobError(f"cannot write {output}: {error.strerror}") from error


def _write(log: RunLog, file: TextIO) -> None:
    plain = csv.writer(file, lineterminator="\n")
    # Where lists are separated by semicolons, a spreadsheet would start a new cell at a bare one.
    guarded = csv.writer(file, lineterminator="\n", quoting=csv.QUOTE_ALL)
    for row in run_rows(log):
        text = "".join(row)
        (guarded if ";" in text or "\t" in text or "\r" in text else plain).writerow(row)


def _save(log: RunLog, output: Path) -> None:
    """Write the file whole or not at all."""
    target = output.resolve()
    if target.parent == log.folder.resolve() and target.name.startswith(("run.db", "writer.lock")):
        raise AbobError(f"{output} is part of the run itself; name another file with --output")
    texts = (*log.space.names, *(v for config in log.space for v in config.values()), *log.metrics)
    # Excel takes a file with no byte-order mark to be in the local code page.
    encoding = "utf-8" if all(str(text).isascii() for text in texts) else "utf-8-sig"
    special = output.exists() and not output.is_file()
    draft = output if special else target.with_name(f".{target.name}.{os.getpid()}")
    try:
        with draft.open("w", encoding=encoding, errors="replace", newline="") as file:
            _write(log, file)
        if not special:
            draft.replace(target)
    finally:
        if not special:
            draft.unlink(missing_ok=True)
