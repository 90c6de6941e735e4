"""Reads a fio job file, however it was saved, and makes each of its jobs last one window."""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from abob_core import AbobError, to_utf8
from abob_storage.fio_schedule import is_on, milliseconds

_Options = Mapping[str, str]
_LARGEST = 2**20
_LEAD_IN = ("startdelay", "ramp_time")
_PLACING = ("stonewall", "new_group", "wait_for", *_LEAD_IN)
_SYNCS = ("fsync", "fdatasync", "sync_file_range")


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
        ours = [*timing, "thread=1", "percentile_list=50:99", "lat_percentiles=1"]
        reporting = (_reporting(job, stage) for stage in self._stages() for job in stage)
        lines: list[str] = []
        for section in self.sections:
            lines += [*section, *ours, *next(reporting)] if _is_job(section) else section
        return "\n".join(lines)

    def caveats(self) -> list[str]:
        """Say where the metrics will not be what the job's author would expect."""
        return list(dict.fromkeys(text for stage in self._stages() for text in _caveats(stage)))

    def _stages(self) -> list[list[_Options]]:
        """Return the options in force in each job, with a new list at each stonewall."""
        stages: list[list[_Options]] = []
        shared: dict[str, str] = {}
        for section in self.sections:
            options = shared | dict(map(_option, section[1:]))
            if not _is_job(section):
                shared = options
            elif stages and not is_on(options, "stonewall"):
                stages[-1].append(options)
            else:
                stages.append([options])
        return stages


def _option(line: str) -> tuple[str, str]:
    name, equals, value = re.split("[;#]", line)[0].partition("=")
    name = name.strip().replace("wait_for_previous", "stonewall")
    value = re.sub(r"\$\{(.*?)\}", lambda found: os.environ.get(found[1], ""), value).strip()
    if name == "startdelay":
        # From a range, fio would draw a delay that its report does not give.
        value = re.split("[-:]", value)[0] if value[:1].isdigit() else value
    return name, value if equals else "1"


def _reporting(job: _Options, stage: Sequence[_Options]) -> list[str]:
    """Return the options that make the report tell when the job ran, and time all its requests."""
    # The report lists a job's own options only, and only those that have a value.
    lines = [f"{name}={job[name]}" for name in _PLACING if job.get(name)]
    if _staggered(stage) or any("wait_for" in other for other in stage):
        lines.append("group_reporting=0")
    if not _untimed(job):
        lines.append("disable_lat=0")
    if any(is_on(other, name) for other in stage for name in _SYNCS):
        # A unified report leaves the syncs out.
        lines.append("unified_rw_reporting=0")
    return lines


def _untimed(job: _Options) -> bool:
    return is_on(job, "gtod_reduce") or is_on(job, "disable_clat")


def _staggered(stage: Sequence[_Options]) -> list[str]:
    return [n for n in _LEAD_IN if len({milliseconds(job.get(n) or "0") for job in stage}) > 1]


def _caveats(stage: Sequence[_Options]) -> Iterator[str]:
    for name in _staggered(stage):
        yield (
            f"its jobs differ in {name} and each lasts one window, so they overlap less than in "
            "a longer run, if at all; the rates are averaged over the time that was measured"
        )
    several = len(stage) > 1 or stage[0].get("numjobs", "1") != "1"
    for job in stage:
        unknown = [name for name in ("exec_prerun", "pre_read") if is_on(job, name)]
        unknown += [name for name in _LEAD_IN if milliseconds(job.get(name) or "0") is None]
        unknown += ["create_serialize=0"] * (job.get("create_serialize") == "0")
        for name in unknown * several:
            yield f"abob cannot tell how long {name} holds a job up, so the rates may be too high"
        for name in ("end_fsync", "fsync_on_close", *_SYNCS * _untimed(job)):
            if is_on(job, name):
                yield f"fio does not time the syncs of {name} here, so latencies leave them out"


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
