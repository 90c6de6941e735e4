"""A timed trace's rewards: each arm's runs in straight lines between its own samples."""

from array import array
from bisect import bisect_right
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from abob_core import Array, Direction, Labels


class Trace:
    """Holds the samples alone, and works on one arm at a time: never on steps × arms.

    `clock` is the moment of each round. An arm keeps its first value before its first sample, and
    its last after its last. Past the clock's end, the trace starts again.
    """

    def __init__(
        self, arms: Labels, moments: Array, values: Array, clock: Array, direction: Direction
    ) -> None:
        order = np.lexsort((moments, arms))
        arms, moments, values = arms[order], moments[order], values[order]
        firsts = np.flatnonzero(np.r_[True, (np.diff(arms) != 0) | (np.diff(moments) != 0)])
        averaged = np.add.reduceat(values, firsts) / np.diff(firsts, append=len(values))
        self.length = len(clock)
        self._sign = 1.0 if direction == "maximize" else -1.0
        # One item is read several times faster from these than from numpy's arrays.
        self._clock = array("d", clock.tobytes())
        self._moments = array("d", moments[firsts].tobytes())
        self._values = array("d", averaged.tobytes())
        self._starts: list[int] = [0, *np.cumsum(np.bincount(arms[firsts])).tolist()]
        self._last_asked: tuple[Labels, Array] | None = None

    def sample(self, arm: int, step: int, seed: int) -> float:
        """Return the arm's value at the moment of that step. No chance is involved."""
        moments, values, now = self._moments, self._values, self._clock[step % self.length]
        start, end = self._starts[arm], self._starts[arm + 1]
        after = bisect_right(moments, now, start, end)
        if after == start:
            return values[start]
        before = after - 1
        if after == end:
            return values[before]
        share = (now - moments[before]) / (moments[after] - moments[before])
        return values[before] + share * (values[after] - values[before])

    def means(self) -> Array:
        """Return each arm's mean over the whole trace."""
        means = np.frombuffer(self._values)[self._starts[:-1]]
        for arm in np.flatnonzero(np.diff(self._starts) > 1).tolist():
            means[arm] = self._curve(arm).mean()
        return means

    def gaps(self, arms: Labels) -> Array:
        """Given the arm of every round, return how far each fell short of that round's best."""
        gaps = np.empty(len(arms))
        order = np.argsort(arms, kind="stable")
        played, firsts = np.unique(arms[order], return_index=True)
        for arm, steps in zip(played.tolist(), np.split(order, firsts)[1:], strict=True):
            rounds = steps % self.length
            gaps[steps] = self._best[rounds] - self._sign * self._curve(arm, rounds)
        return gaps

    def least_fixed_gaps(self, counts: Labels) -> Array:
        """For each count of rounds, return the least sum of gaps that any one arm has."""
        # Every seed of a comparison asks about the same counts.
        if self._last_asked is None or not np.array_equal(self._last_asked[0], counts):
            cycles, rests = np.divmod(counts, self.length)
            least, sums = np.full(len(counts), np.inf), np.zeros(self.length + 1)
            for scores in self._contenders():
                np.cumsum(self._best - scores, out=sums[1:])
                np.minimum(least, cycles * sums[-1] + sums[rests], out=least)
            self._last_asked = counts, least
        return self._last_asked[1]

    @cached_property
    def _best(self) -> Array:
        best = np.full(self.length, -np.inf)
        for scores in self._contenders():
            np.maximum(best, scores, out=best)
        return best

    def _contenders(self) -> Iterator[Array]:
        """Yield the scores, higher being better, of each arm that could ever be the best."""
        scores = self._sign * np.frombuffer(self._values)
        highs = np.maximum.reduceat(scores, self._starts[:-1])
        lows = np.minimum.reduceat(scores, self._starts[:-1])
        safest = int(lows.argmax())
        for arm in {safest, *np.flatnonzero(highs > lows[safest]).tolist()}:
            yield self._sign * self._curve(arm)

    def _curve(self, arm: int, rounds: Labels | slice = slice(None)) -> Array:
        own = slice(self._starts[arm], self._starts[arm + 1])
        moments, values = np.frombuffer(self._moments)[own], np.frombuffer(self._values)[own]
        curve: Array = np.interp(np.frombuffer(self._clock)[rounds], moments, values)
        return curve
