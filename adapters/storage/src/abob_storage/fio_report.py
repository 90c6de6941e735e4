"""Turns the JSON that fio prints, in version 2 or 3, into metrics."""

import contextlib
import json
import math
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from abob_core import NoMeasurement
from abob_storage.fio_schedule import Turn, counted_time, is_on, milliseconds

_Stats = Mapping[str, Any]
_PER_MS = {"clat_ns": 1e6, "lat_ns": 1e6, "clat": 1e3}
"""Where percentiles may be, and how many of their units make a millisecond. The highest counts,
which is that of the total latency, `lat_ns`, if the report has it."""


def read_report(output: str) -> dict[str, float]:
    """Return the rates of all the jobs together, and the latencies of the slowest requests."""
    jobs = _jobs(output)
    try:
        for job in jobs:
            if job.get("error"):
                raise NoMeasurement(f"fio's job {job['jobname']}: {os.strerror(job['error'])}")
        return _metrics(jobs)
    except (LookupError, TypeError, AttributeError) as error:
        raise NoMeasurement(f"fio's report is not as expected: {error!r}") from error


def _jobs(output: str) -> Sequence[_Stats]:
    # Notes and warnings come first, and may hold braces of their own.
    for start in re.finditer(r"^\{", output, re.MULTILINE):
        with contextlib.suppress(ValueError, KeyError):
            return list(json.JSONDecoder().raw_decode(output, start.start())[0]["jobs"])
    raise NoMeasurement(f"fio printed no report: {output.strip()[-200:]!r}")


def _transfers(job: _Stats) -> list[_Stats]:
    # "mixed" is the sum of the others, and is printed with them or in their place.
    kinds = ["mixed"] if "mixed" in job else ["read", "write", "trim"]
    return [job[kind] for kind in kinds if job.get(kind, {}).get("io_bytes")]


def _ended_in_ramp(job: _Stats) -> bool:
    """Say whether `exitall` or a rate limit did that. fio then reports the ramp's I/O, untimed."""
    options = job.get("job options", {})
    timed = is_on(options, "ramp_time") and options.get("disable_lat") == "0"
    return timed and any(stats.get("lat_ns", {}).get("N") == 0 for stats in _transfers(job))


def _turns(jobs: Sequence[_Stats]) -> Iterator[Turn]:
    group = jobs[0]["groupid"] if jobs else None
    for job in jobs:
        options = job.get("job options", {})
        # The options alone would mislead: a clone lists a stonewall that only the first obeys.
        alongside = is_on(options, "new_group") and not is_on(options, "stonewall")
        ramp = "0" if _ended_in_ramp(job) else options.get("ramp_time", "0")
        yield Turn(
            # A job with stats=0 leaves an empty entry at the end.
            name=job.get("jobname", ""),
            stonewall=job["groupid"] != group and not alongside,
            wait_for=options.get("wait_for"),
            delay=milliseconds(options.get("startdelay", "0")) or 0.0,
            ramp=milliseconds(ramp) or 0.0,
            runtime=max((stats["runtime"] for stats in _transfers(job)), default=0),
        )
        group = job["groupid"]


def _metrics(jobs: Sequence[_Stats]) -> dict[str, float]:
    elapsed = counted_time(list(_turns(jobs)))
    if not elapsed:
        raise NoMeasurement("fio completed no I/O; lengthen --window")
    every = [stats for job in jobs for stats in _transfers(job)]
    timed = [] if any(map(_ended_in_ramp, jobs)) else every + [j.get("sync", {}) for j in jobs]
    # Not io_bytes, which fio 2 gives in KiB.
    moved = sum(stats.get("bw_bytes", stats["bw"] * 1024) * stats["runtime"] for stats in every)
    return {
        "throughput": moved / elapsed / 1e6,
        "iops": sum(stats["iops"] * stats["runtime"] for stats in every) / elapsed,
        "p50_ms": _slowest(timed, "50.000000"),
        "p99_ms": _slowest(timed, "99.000000"),
    }


def _slowest(every: Sequence[_Stats], percentile: str) -> float:
    found = [
        value / per_ms
        for stats in every
        for kind, per_ms in _PER_MS.items()
        if (value := stats.get(kind, {}).get("percentile", {}).get(percentile))
    ]
    return max(found, default=math.nan)
