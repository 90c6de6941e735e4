"""Works out when fio's jobs ran, since its report gives only for how long."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

_TIME = re.compile(r"([0-9]+) *(d|h|ms|m|us|s|)[a-z]*")
_MS = {"d": 864e5, "h": 36e5, "m": 6e4, "s": 1e3, "": 1e3, "ms": 1.0, "us": 1e-3}


def milliseconds(text: str) -> float | None:
    """Read one of fio's times, unless it is in a form such as arithmetic."""
    match = _TIME.fullmatch(text.strip().lower())
    return int(match[1]) * _MS[match[2]] if match else None


def is_on(options: Mapping[str, str], name: str) -> bool:
    """Say whether an option is given, and not as 0."""
    return options.get(name, "0").strip() != "0"


@dataclass(frozen=True)
class Turn:
    """What places one job in time. Times are in milliseconds."""

    name: str
    stonewall: bool
    wait_for: str | None
    delay: float
    """From fio's start, not from the end of what the job waits for."""
    ramp: float
    runtime: float


def counted_time(turns: Sequence[Turn]) -> float:
    """Return for how long the I/O of at least one job was being counted."""
    total = reached = 0.0
    spans = [(end - turns[index].runtime, end) for index, end in _ends(turns).items()]
    for start, end in sorted(spans):
        total += max(0.0, end - max(start, reached))
        reached = max(reached, end)
    return total


def _ends(turns: Sequence[Turn]) -> dict[int, float]:
    """Start the jobs by fio's rules. A stonewall waits only for those that have started."""
    ends: dict[int, float] = {}
    now = 0.0
    while now < math.inf:
        moments = [turn.delay for turn in turns]
        for index, turn in enumerate(turns):
            if index in ends or turn.delay > now:
                continue
            if turn.stonewall and max(ends.values(), default=now) > now:
                break
            moments.append(free := _free_at(turn, turns, ends))
            if free <= now:
                ends[index] = now + turn.ramp + turn.runtime
        now = min((m for m in [*moments, *ends.values()] if m > now), default=math.inf)
    return ends


def _free_at(turn: Turn, turns: Sequence[Turn], ends: Mapping[int, float]) -> float:
    if turn.wait_for is None:
        return 0.0
    awaited = [
        ends.get(i, math.inf) for i, other in enumerate(turns) if other.name == turn.wait_for
    ]
    # A job with stats=0 is not in the report, but lasts a window like any other.
    return max(awaited, default=turn.runtime)
