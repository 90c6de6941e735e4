"""All that a run knows of time: how long it has tuned, its rounds take, and its holds last."""

import time
from collections import deque
from collections.abc import Sequence
from statistics import fmean

from abob_core.job.hours import Hours

_ROUNDS = 16
"""The latest rounds, whose mean is taken for the length of the next."""


class Clock:
    """`window` is how long a round is expected to take, until some have been timed."""

    def __init__(self, elapsed: float, window: float) -> None:
        self._recorded, self._window = elapsed, window
        self._lengths: deque[float] = deque(maxlen=_ROUNDS)
        self._free: dict[str | None, float] = {}
        self._holds: dict[str | None, float] = {}
        self.outage = 0.0
        """How much longer the last round with a restart took."""
        self.start()

    def start(self) -> None:
        """Go on from the last round in the log, so that set-up does not count."""
        self._origin = time.monotonic() - self._recorded

    @property
    def elapsed(self) -> float:
        """Seconds of tuning, not counting the time for which the run was stopped."""
        return time.monotonic() - self._origin

    @property
    def length(self) -> float:
        """The seconds that a host's next round should take, the tuner's own work included."""
        return fmean(self._lengths) if self._lengths else self._window

    def began(self, host: str | None) -> None:
        """Note that a host begins a round."""
        self._free.setdefault(host, time.monotonic())

    def ended(self, host: str | None, whole: bool, restarted: bool) -> None:
        """Note that a host's round has ended. One that was not `whole` says nothing of the next."""
        now = time.monotonic()
        if whole and restarted and host in self._free:
            self.outage = max(0.0, now - self._free[host] - self.length)
        elif whole and host in self._free:
            self._lengths.append(now - self._free[host])
        # One host goes straight on. In a fleet it may stand idle first.
        self._free.pop(host, None)
        if host is None:
            self._free[host] = now

    def held(self, host: str | None, holding: bool) -> float:
        """Note whether a host holds, and return for how many seconds it has."""
        if not holding:
            self._holds.pop(host, None)
            return 0.0
        return (now := time.monotonic()) - self._holds.setdefault(host, now)

    def resting(self, hours: Sequence[Hours]) -> bool:
        """Say whether a round that began now would begin or end outside the hours."""
        now = time.time() if hours else 0.0
        moments = (now, now + self.length) if hours else ()
        return not all(any(span.holds(moment) for span in hours) for moment in moments)
