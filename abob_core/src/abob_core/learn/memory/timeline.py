"""Which configuration each host ran when. Time is counted in a host's measured rounds."""

import copy
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from abob_core.learn.domain import Arms
from abob_core.learn.rounds import BASELINE, Round
from abob_core.space.values import Array, Labels, Mask

_FALL = 3.0
"""A fall is clear if it is so many times the usual step from one round to the next."""


class Moments(NamedTuple):
    """Some points in time. One that stands for several rounds lies in their middle."""

    stays: Labels
    turns: Array


class Timeline:
    """A *stay* is a run of rounds of one arm on one host. Stays are numbered host by host."""

    def __init__(self, rounds: Sequence[Round], arms: Arms) -> None:
        """Take measured rounds, oldest first. A host's first arm is taken to have run for long."""
        firsts: list[Round] = []
        self._stays: dict[int, int] = {}
        for past in sorted(rounds, key=lambda own: own.host):
            if not firsts or (firsts[-1].host, firsts[-1].arm) != (past.host, past.arm):
                firsts.append(past)
            self._stays[past.id] = len(firsts) - 1
        self.hosts: Labels = np.unique([past.host for past in firsts], return_inverse=True)[1]
        self.arms: Labels = np.array([past.arm for past in firsts])
        self.falls: Labels = np.zeros_like(self.arms)
        """For each stay, the last one so far that began with a fall."""
        opens = np.diff(self.hosts, prepend=-1) > 0
        self._starts = np.where(opens, -np.inf, [past.turn - past.stay for past in firsts])
        self._ends = np.where(np.roll(opens, -1), np.inf, np.roll(self._starts, -1))
        codes, self.departures = _placed(arms, self.arms)
        """For each stay, how far each knob was from the baseline, as a share of its range."""
        changed = codes != np.roll(codes, 1, axis=0)
        self._changes = np.full(codes.shape, -np.inf)
        for host in range(self.hosts[-1] + 1):
            own = self.hosts == host
            starts = np.where(changed[own], self._starts[own, None], -np.inf)
            self._changes[own] = np.maximum.accumulate(starts)

    def moments(self, rounds: Sequence[Round]) -> Moments:
        """Return when some of its rounds ended."""
        stays = np.array([self._stays[past.id] for past in rounds], dtype=np.intp)
        return Moments(stays, np.array([past.turn for past in rounds], dtype=float))

    def with_falls(self, rounds: Sequence[Round], values: Array) -> "Timeline":
        """Return a copy that knows which stays began with a clear fall of some rounds' values."""
        order = np.argsort(stays := self.moments(rounds).stays, kind="stable")
        new, stays, steps = copy.copy(self), stays[order], np.diff(values[order])
        if len(steps):
            fell = (np.diff(stays) > 0) & (steps < -_FALL * np.median(np.abs(steps)))
            new.falls = np.zeros_like(self.falls)
            new.falls[stays[1:][fell]] = stays[1:][fell]
            new.falls = np.maximum.accumulate(new.falls)
        return new

    def shares(self, at: Moments, shown: Callable[[Array], Array], one_way: bool) -> Array:
        """Return a row for each moment, with each stay's share in a reading that was taken then.

        `shown` gives the share of a change that shows after so many rounds. If that is `one_way`,
        a fall shows at once.
        """
        since, until = (shown(at.turns[:, None] - edge) for edge in (self._starts, self._ends))
        if one_way:
            before = self.falls[at.stays, None] - np.arange(len(self.arms))
            since[before >= 0], until[before > 0] = 1, 1
        shares: Array = (since - until) * (self.hosts[at.stays, None] == self.hosts)
        return shares

    def unchanged(self, at: Moments) -> Array:
        """Return a row for each moment, with the rounds since each knob's last change."""
        rounds: Array = at.turns[:, None] - self._changes[at.stays]
        return rounds


def differences(arms: Arms, one: int, other: int) -> Mask:
    """Mark the knobs in which two arms differ."""
    left, right = arms.config(one), arms.config(other)
    return np.array([left[name] != right[name] for name in arms.space.names])


def _placed(arms: Arms, ran: Labels) -> tuple[Labels, Array]:
    """Return a row for each arm that `ran`: a code for each knob's value, and its departure.

    A value that has no order departs by 1. With no baseline, the space's first row stands for it.
    """
    distinct, places = np.unique(ran, return_inverse=True)
    configs = [arms.config(BASELINE) or arms.config(0), *map(arms.config, distinct.tolist())]
    codes, departures = [], []
    for knob in arms.space.knobs:
        values, seen = [config[knob.name] for config in configs], dict[object, int]()
        codes.append(own := np.array([seen.setdefault(value, len(seen)) for value in values]))
        shares = knob.shares(values)
        departures.append(np.where(np.isnan(shares - shares[0]), own > 0, shares - shares[0]))
    return np.array(codes).T[1:][places], np.array(departures).T[1:][places]
