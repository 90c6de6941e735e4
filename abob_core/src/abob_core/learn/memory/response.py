"""How one metric follows a change. A reading is modelled, on a log scale if it is positive, as

    lagged mixture of the settled values + cold start + slow effects of single knobs

The last two are *transients*. They stop moving once a host has been on one arm for long.
"""

import math

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from abob_core.learn.memory.timeline import Moments, Timeline
from abob_core.space.values import Array, Mask

_LEFT = 0.1
"""A change has settled once no more than this share of it is yet to show."""


class Lag(Struct, frozen=True):
    """A reading moves one part in `rounds` toward its new level in each round, as a cache fills."""

    rounds: float = 1.0
    averaged: bool = False
    """The reading is a mean over `rounds` instead, as `rate(x[1m])` is."""
    one_way: bool = False
    """Only a change for the better is slow, as a smaller cache is emptied at once."""

    def shown(self, rounds: Array) -> Array:
        """Return the share of a change that shows in the last of so many rounds."""
        if self.averaged or self.rounds == 1:
            return np.clip(rounds / self.rounds, 0, 1)
        return 1 - np.exp(np.maximum(rounds, 0) * math.log(1 - 1 / self.rounds))

    def shares(self, timeline: Timeline, moments: Moments) -> Array:
        """Return a row for each moment, with each stay's share in the reading."""
        return timeline.shares(moments, self.shown, self.one_way)

    @property
    def burn_in(self) -> int:
        """How many rounds go by before one that has settled."""
        if self.averaged or self.rounds == 1:
            return math.ceil((1 - _LEFT) * self.rounds) - 1
        return math.ceil(math.log(_LEFT) / math.log(1 - 1 / self.rounds)) - 1


class ColdStart(Struct, frozen=True, tag=True):
    """A change of any of some knobs adds `size` to the next reading, and that then fades."""

    knobs: tuple[int, ...]
    lag: Lag
    size: float = 1.0

    @staticmethod
    def left(lag: Lag, unchanged: Array) -> Array:
        """Return the share that is left in the last of so many rounds since the change."""
        return 1 - lag.shown(unchanged - 1)

    def at(self, timeline: Timeline, moments: Moments) -> Array:
        """Return what it adds to some readings."""
        unchanged = timeline.unchanged(moments)[:, self.knobs].min(axis=1)
        return self.size * self.left(self.lag, unchanged)

    def settled(self, departures: Array) -> Array:
        """Return what it adds in the end, under some configurations."""
        return np.zeros(len(departures))

    @property
    def burn_in(self) -> int:
        """How many rounds go by before one that has settled."""
        return self.lag.burn_in + 1


class SlowEffect(Struct, frozen=True, tag=True):
    """A part of one knob's effect that comes late, as when work that was put off falls due.

    `size` is that part, for a move across the knob's whole range.
    """

    knobs: tuple[int]
    lag: Lag
    size: float = 1.0

    @staticmethod
    def shown(lag: Lag, timeline: Timeline, moments: Moments) -> Array:
        """Return a row for each moment, with how much of each knob's move shows by then."""
        shown: Array = lag.shares(timeline, moments) @ timeline.departures
        return shown

    def at(self, timeline: Timeline, moments: Moments) -> Array:
        """Return what it adds to some readings."""
        return self.size * self.shown(self.lag, timeline, moments)[:, self.knobs[0]]

    def settled(self, departures: Array) -> Array:
        """Return what it adds in the end, under some configurations."""
        return self.size * departures[:, self.knobs[0]]

    @property
    def burn_in(self) -> int:
        """How many rounds go by before one that has settled."""
        return self.lag.burn_in


Transient = ColdStart | SlowEffect


class Response(Struct, frozen=True):
    """The default is that of a system with no memory."""

    lag: Lag = Lag()
    transients: tuple[Transient, ...] = ()
    scale: float = 0.0
    """The unit of the transients' sizes, or 0 if they are on a log scale."""
    suspected: bool = False
    """The lag is only likely. Trials then last longer, which soon shows whether it is real."""

    @property
    def established(self) -> "Response":
        """The part that is beyond doubt, which is all that a user is told of."""
        return replace(self, lag=Lag(), suspected=False) if self.suspected else self

    def burn_in(self, changed: Mask | None = None) -> int:
        """Return how many rounds a change of some knobs takes to settle, by default of any."""
        own = (t for t in self.transients if changed is None or changed[list(t.knobs)].any())
        return max(part.burn_in for part in (self.lag, *own))

    def has_settled(self, timeline: Timeline, moments: Moments) -> bool:
        """Say whether every change had settled before some readings."""
        unchanged = timeline.unchanged(moments).min(axis=0)
        return all(rounds > self.burn_in(unchanged == rounds) for rounds in set(unchanged))

    def removed(self, values: Array, timeline: Timeline, moments: Moments) -> Array:
        """Return some readings as they would have been once the transients had settled."""
        ran = timeline.departures[moments.stays]
        added = sum(own.at(timeline, moments) - own.settled(ran) for own in self.transients)
        settled: Array = values - added * self.scale if self.scale else values * np.exp(-added)
        return settled
