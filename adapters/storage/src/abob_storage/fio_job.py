"""Reads a fio job file, however it was saved, and makes each of its jobs last one window."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from abob_core import AbobError, to_utf8

_LARGEST = 2**20


@dataclass(frozen=True)
class FioJob:
    """A job file's sections. Each is its heading and its options, without comments."""

    sections: Sequence[Sequence[str]]

    @classmethod
    def read(cls, path: Path, directory: Path) -> Self:
        """Read a file and those that it includes. fio is going to run in `directory`."""
        sections: list[list[str]] = []
        for line in _lines(path, directory, ()):
            if line.startswith("["):
                sections.append([])
            elif not sections:
                raise AbobError(f"{path} is no fio job file: {line[:60]!r} comes before any [job]")
            sections[-1].append(line)
        job = cls(sections)
        if not job.count:
            raise AbobError(f"{path} defines no fio job; add a section such as [reads]")
        return job

    @property
    def count(self) -> int:
        """How many jobs there are, not counting clones."""
        return sum(map(_is_job, self.sections))

    def lasting(self, window: float) -> str:
        """Return a job file in which each job runs for `window` seconds."""
        # A runtime of 0 would mean no limit.
        timing = [f"runtime={max(round(window * 1000), 1)}ms", "time_based=1"]
        # A forked job starts a session of its own, and would outlive a tuner that is killed.
        ours = [*timing, "thread=1", "percentile_list=50:99"]
        return "\n".join(
            line for section in self.sections for line in [*section, *ours * _is_job(section)]
        )


def _is_job(section: Sequence[str]) -> bool:
    return not section[0].startswith("[global]")


def _lines(path: Path, directory: Path, including: Sequence[str]) -> Iterator[str]:
    if (real := os.path.realpath(path)) in including:
        raise AbobError(f"the fio job file {path} includes itself")
    for raw in _text(path).replace("\r", "\n").split("\n"):
        line = raw.replace("\xa0", " ").strip().rstrip("\x1a")
        if line.startswith("include "):
            # As fio does: the current folder first, then that of the including file.
            name = line.removeprefix("include ").partition(";")[0].partition("#")[0].strip()
            folder = directory if os.path.exists(directory / name) else path.parent
            yield from _lines(folder / name, directory, [*including, real])
        elif line and line[0] not in ";#":
            yield line


def _text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(_LARGEST + 1)
    except OSError as error:
        raise AbobError(f"cannot read the fio job file {path}: {error.strerror}") from error
    if len(data) > _LARGEST or b"\0" in (data := to_utf8(data, path)):
        raise AbobError(f"{path} is no fio job file: it is not text, or is over 1 MiB")
    # Bytes that are not UTF-8 reach fio as they are, whatever the code page.
    return os.fsdecode(data)
