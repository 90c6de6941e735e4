"""The scenario in which the optimum takes a random walk."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from abob_core import Array, Labels, Regret
from abob_synthetic.lattice import Lattice

_LEG = 1024
"""The steps that are walked at once. Seeded runs depend on this number."""
_CELLS = 2**15
"""The most means that are held at once, unless a single step has more."""


class TravelingOptimum:
    """An arm's mean is 1 less its distance from the optimum.

    That starts at the centre and takes a normal step in every round, clipped to the cube. Only
    the start of each leg is kept, and any leg can be walked again from there.
    """

    def __init__(self, lattice: Lattice, sigma: float, key: int) -> None:
        self._lattice = lattice
        self._points: list[list[float]] = lattice.points.tolist()
        self._sigma = sigma
        self._key = key
        self._starts: list[list[float]] = [lattice.centre.tolist()]
        self._number = -1
        self._places: list[tuple[float, ...]] = []

    def mean(self, arm: int, step: int) -> float:
        """Return the arm's mean reward at this step."""
        number, offset = divmod(step, _LEG)
        if number != self._number:
            self._number, self._places = number, list(zip(*self._leg(number), strict=True))
        return 1 - math.dist(self._places[offset], self._points[arm])

    def averages(self, steps: int) -> Array:
        """Return each arm's mean reward over the first `steps`."""
        totals = np.zeros(len(self._points))
        for _, means in self._means([steps]):
            totals += means.sum(axis=0)
        return totals / steps

    def regret(self, arms: Labels, at: Sequence[int]) -> list[Regret]:
        """Sum the means of the arms played, of every fixed arm, and of each moment's best."""
        totals = np.zeros(len(self._points))
        earned = ideal = 0.0
        after = {0: Regret(0.0, 0.0)}
        wanted = set(at)
        for start, means in self._means(at):
            end = start + len(means)
            totals += means.sum(axis=0)
            ideal += float(means.max(axis=1).sum())
            earned += float(means[np.arange(len(means)), arms[start:end]].sum())
            if end in wanted:
                after[end] = Regret(float(totals.max()) - earned, ideal - earned)
        return [after[count] for count in at]

    def _means(self, stops: Sequence[int]) -> Iterator[tuple[int, Array]]:
        """Yield a step and all the means for a few steps from it, breaking at each of `stops`."""
        rows = max(1, _CELLS // len(self._points))
        step, optima = 0, np.empty(0)
        for stop in stops:
            while step < stop:
                number, offset = divmod(step, _LEG)
                if not offset:
                    optima = np.array(self._leg(number)).T
                part = optima[offset : offset + min(rows, stop - step)]
                yield step, self._lattice.rewards(part)
                step += len(part)

    def _leg(self, number: int) -> list[list[float]]:
        """Return the optimum's places during one leg, axis by axis."""
        while len(self._starts) <= number:
            self._leg(len(self._starts) - 1)
        start, side = self._starts[number], self._lattice.side
        moves = np.random.default_rng([self._key, number]).normal(size=(len(start), _LEG))
        paths = []
        for place, own in zip(start, (self._sigma * moves).tolist(), strict=True):
            path = [place]
            for move in own:
                place += move
                place = 0.0 if place < 0 else side if place > side else place
                path.append(place)
            paths.append(path)
        ends = [path.pop() for path in paths]
        if number + 1 == len(self._starts):
            self._starts.append(ends)
        return paths
