"""Turns the JSON that fio prints, in version 2 or 3, into metrics."""

import contextlib
import json
import math
import os
import re
from collections.abc import Mapping, Sequence
from typing import Any

from abob_core import NoMeasurement

_Stats = Mapping[str, Any]
_PER_MS = {"clat_ns": 1e6, "lat_ns": 1e6, "clat": 1e3}
"""Where percentiles may be, and how many of their units make a millisecond."""


def read_report(output: str) -> dict[str, float]:
    """Return the rates of all the jobs together, and the latencies of the slowest."""
    jobs = _jobs(output)
    try:
        for job in jobs:
            if job.get("error"):
                raise NoMeasurement(f"fio's job {job['jobname']}: {os.strerror(job['error'])}")
        return _metrics(_phases(jobs))
    except (LookupError, TypeError, AttributeError) as error:
        raise NoMeasurement(f"fio's report is not as expected: {error!r}") from error


def _jobs(output: str) -> Sequence[_Stats]:
    # Notes and warnings come first, and may hold braces of their own.
    for start in re.finditer(r"^\{", output, re.MULTILINE):
        with contextlib.suppress(ValueError, KeyError):
            return list(json.JSONDecoder().raw_decode(output, start.start())[0]["jobs"])
    raise NoMeasurement(f"fio printed no report: {output.strip()[-200:]!r}")


def _phases(jobs: Sequence[_Stats]) -> list[list[_Stats]]:
    """Group the reads, writes and trims that ran at the same time."""
    phases: list[list[_Stats]] = []
    group = None
    for job in jobs:
        options = job.get("job options", {}).keys()
        alongside = "new_group" in options and not options & {"stonewall", "wait_for_previous"}
        if not phases or (job["groupid"] != group and not alongside):
            phases.append([])
        group = job["groupid"]
        # "mixed" is the sum of the others, and is printed with them or in their place.
        kinds = ["mixed"] if "mixed" in job else ["read", "write", "trim"]
        phases[-1] += [job[kind] for kind in kinds if job.get(kind, {}).get("io_bytes")]
    return [phase for phase in phases if phase]


def _metrics(phases: Sequence[Sequence[_Stats]]) -> dict[str, float]:
    elapsed = sum(max(stats["runtime"] for stats in phase) for phase in phases)
    if not elapsed:
        raise NoMeasurement("fio completed no I/O; lengthen --window")
    every = [stats for phase in phases for stats in phase]
    # Not io_bytes, which fio 2 gives in KiB.
    moved = sum(stats.get("bw_bytes", stats["bw"] * 1024) * stats["runtime"] for stats in every)
    return {
        "throughput": moved / elapsed / 1e6,
        "iops": sum(stats["iops"] * stats["runtime"] for stats in every) / elapsed,
        "p50_ms": _slowest(every, "50.000000"),
        "p99_ms": _slowest(every, "99.000000"),
    }


def _slowest(every: Sequence[_Stats], percentile: str) -> float:
    found = [
        value / per_ms
        for stats in every
        for kind, per_ms in _PER_MS.items()
        if (value := stats.get(kind, {}).get("percentile", {}).get(percentile))
    ]
    return max(found, default=math.nan)
