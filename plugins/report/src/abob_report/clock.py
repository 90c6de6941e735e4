"""Lays the rounds out along the local clock, or by their number where time says nothing."""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np

from abob_core import Array, Labels
from abob_report.analysis.rounds import Rounds

_MINUTE, _HOUR, _DAY = 60, 3600, 86400
_TICKS = (
    *(unit * count for unit in (1, _MINUTE) for count in (1, 2, 5, 10, 15, 30)),
    *(_HOUR * count for count in (1, 2, 3, 6, 12)),
    *(_DAY * count for count in (1, 2, 7, 14, 28, 91, 364)),
)
_SHORTEST = 5.0
"""Seconds. A run that took less has too few ticks of the clock to be read by."""
_PAUSE = 10
"""A pause lasts so many usual rounds, a minute, and a hundredth of the run."""
_WIDEST_PAUSE, _ALL_PAUSES = 0.08, 0.4
"""The most room for one pause and for all, against the time spent running."""
_A_MONDAY = datetime(2001, 1, 1)


@dataclass(frozen=True)
class Clock:
    """An axis on which a long pause is cut short, so that it does not squeeze the rounds."""

    places: Array
    """Where each round ended."""
    times: Array | None
    """When, or None if `places` count the rounds from 1."""
    pauses: Labels
    """The rounds that came after a pause."""

    @property
    def zone(self) -> str:
        """The local zone's name, or both names across a change to or from summer time."""
        ends = () if self.times is None else self.times[[0, len(self.times) // 2, -1]]
        return "/".join(dict.fromkeys(time.localtime(end).tm_zone for end in ends))

    def moment(self, index: int, after: int | None = None) -> str:
        """Say when a round ended, without the date if the round `after` has the same."""
        if self.times is None:
            return f"round {index + 1:,}"
        when = datetime.fromtimestamp(self.times[index])
        hour = f"{when:%H:%M:%S}" if self.places[-1] < 3 * _HOUR else f"{when:%H:%M}"
        same = after is not None and datetime.fromtimestamp(self.times[after]).date() == when.date()
        return hour if same else f"{when:%a} {when.day} {when:%b} {hour}"

    def ticks(self, most: int) -> tuple[list[float], list[str]]:
        """Return the places of up to `most` round times, and their labels."""
        length = float(self.places[-1])
        step = next((step for step in _TICKS if length / step < most), _TICKS[-1])
        places: list[float] = []
        labels, day = [], None
        for place, when in self._every(step):
            if not places or place - places[-1] >= 0.9 * length / most:
                date = f"{when.day} {when:%b}"
                hour = f"{when:%H:%M:%S}" if step < _MINUTE else f"{when:%H:%M}"
                short = hour if date == day else f"{hour}\n{date}"
                labels.append(f"{when:%a}\n{date}" if step >= _DAY else short)
                places.append(place)
                day = date
        return places, labels

    def _every(self, seconds: int) -> Iterator[tuple[float, datetime]]:
        if (times := self.times) is None:
            return
        step = timedelta(seconds=seconds)
        for first, end in zip([0, *self.pauses], [*self.pauses, len(times)], strict=True):
            when = datetime.fromtimestamp(times[first])
            when += (_A_MONDAY - when) % step
            if len(self.pauses) and when.timestamp() > times[end - 1]:
                # Rounds that run for a short time each night would otherwise get no tick at all.
                yield self.places[first], datetime.fromtimestamp(times[first])
            while (stamp := when.timestamp()) <= times[end - 1]:
                # An hour that summer time skips is shown as the one that the clock read.
                if stamp >= times[first]:
                    yield self.places[first] + stamp - times[first], datetime.fromtimestamp(stamp)
                when += step


def clock_of(rounds: Rounds, simulated: bool) -> Clock:
    """Choose the axis for a run."""
    times, hosts = rounds.times, int(rounds.hosts.max(initial=0)) + 1
    counting = Clock(np.arange(1, len(times) + 1, dtype=float), None, np.zeros(0, np.intp))
    if simulated or len(times) <= hosts:
        return counting
    gaps, usual = np.diff(times, prepend=times[0]), np.median(times[hosts:] - times[:-hosts])
    paused = gaps > max(_PAUSE * usual, _MINUTE)
    paused &= gaps > gaps[~paused].sum() / 100
    if (running := gaps[~paused].sum()) < _SHORTEST:
        return counting
    room = running * min(_WIDEST_PAUSE, _ALL_PAUSES / max(1, paused.sum()))
    gaps[paused] = np.minimum(gaps[paused], room)
    return Clock(np.cumsum(gaps), times, np.flatnonzero(paused))
