"""Makes candidates by moving some knobs of a point."""

import numpy as np

from abob_core import Array, Domain, Labels
from abob_gp.search.axes import Axes
from abob_gp.search.layout import SearchLayout

_NUDGES, _ENDS, _RETURNS = 0.3, 0.1, 0.1
"""The shares of moves that are a small step, go to an end of the range, or back to the baseline.
The rest are fresh draws. The model is least sure at the ends, so more of those would crowd out
the inside."""
_NUDGE = 0.2
"""The deviation of a small step, on the warped axis: about one ramp."""
_FIRST_REACH, _LEAST_REACH = 3.0, 2.0
"""The knobs that a trial may move at first, and at least. With few, a cliff is easily pinned on
one; and some knobs help only in pairs."""
_WIDEST = 0.25
"""Beyond those few, a trial moves at most this share of the knobs."""
_GROWTH, _SHRINKAGE = 1.15, 0.7
"""The reach after a harmless new arm, and after a harmful one, as a multiple of what it was."""
_INSIDE = 0.98
"""The part of a step limit that is used, so that rounding seldom crosses it."""


class Moves:
    """Keeps a trust region: how many knobs a trial may move. It widens while trials do no harm."""

    def __init__(
        self, axes: Axes, layout: SearchLayout, domain: Domain, rng: np.random.Generator
    ) -> None:
        self._axes, self._layout, self._domain, self._rng = axes, layout, domain, rng
        self.reach = _FIRST_REACH

    def adapt(self, harmful: bool) -> None:
        """Take in how the trial of a new arm went."""
        widest = _FIRST_REACH + 1 + _WIDEST * len(self._axes.knobs)
        reach = self.reach * (_SHRINKAGE if harmful else _GROWTH)
        self.reach = min(max(reach, _LEAST_REACH), widest)

    @property
    def _most(self) -> int:
        return min(round(self.reach), self._domain.max_changes or len(self._axes.knobs))

    def varied(self, points: Array) -> Array:
        """Move some knobs of each point. Moving 1 is as likely as 2 or 3, or as 4 to 7."""
        sizes = ((self._most + 1.0) ** self._rng.random(len(points))).astype(np.intp)
        rows, knobs = np.nonzero(self._rng.random(points.shape).argsort(axis=1) < sizes[:, None])
        moved = points.copy()
        moved[rows, knobs] = self._values(knobs, points[rows, knobs])
        return moved

    def bred(self, parents: Array, start: Array, count: int) -> Array:
        """Return points of which half join two parents' moves from `start`, and half vary one."""
        left, right = parents[self._rng.integers(len(parents), size=(2, count // 2))]
        joined = np.where((right != start) & (self._rng.random(left.shape) < 2 / 3), right, left)
        return np.vstack([joined, self.varied(left)])

    def limited(self, points: Array, start: Array) -> Array:
        """Bring points within the trust region, and the step limits, of `start`."""
        return self.stepped(self._fewer(points, start, self._most), start)

    def stepped(self, points: Array, start: Array) -> Array:
        """Bring points within the step limits of `start`."""
        points = self._fewer(points, start, self._domain.max_changes or len(start))
        if self._domain.max_step is not None:
            axes, step = self._axes, _INSIDE * self._domain.max_step
            here = np.where(start < 0, axes.centre, start)
            rows, knobs = np.nonzero((points >= 0) & (np.abs(points - here) > step))
            points[rows, knobs] = axes.snapped(points[rows, knobs], knobs, here[knobs], step)
        return points

    def _fewer(self, points: Array, start: Array, most: int) -> Array:
        if most >= len(start):
            return points.copy()
        lots = np.where(points != start, self._rng.random(points.shape), 1.0)
        return np.where(lots < np.partition(lots, most, axis=1)[:, [most]], points, start)

    def _values(self, knobs: Labels, now: Array) -> Array:
        """Draw a new value for each of `knobs`, which have the values `now`."""
        axes, layout, rng, count = self._axes, self._layout, self._rng, len(knobs)
        kind, draw = rng.random((2, count))
        low, high = layout.ends[:, knobs]
        nudged = layout.warped(now, knobs) + _NUDGE * rng.standard_normal(count)
        nudged = 2 * np.clip(nudged, low, high) - nudged
        new = layout.unwarped(np.where(kind < _NUDGES, nudged, low + draw * (high - low)), knobs)
        new = np.where(kind > 1 - _ENDS, draw.round(), new)
        codes, coded = axes.codes[knobs], now < 0
        new = np.where(coded, new, axes.snapped(new, knobs, np.maximum(now, 0)))

        # Beside its codes, a range counts for three.
        pick = np.floor(rng.random(count) * (codes - coded + 3 * axes.ranged[knobs]))
        code = -1 - (pick + (coded & (pick >= -1 - now)))
        new = np.where(pick < codes - coded, code, np.where(axes.ranged[knobs], new, now))
        back = (rng.random(count) < _RETURNS) & (now != axes.origin[knobs]) & axes.anchored
        return np.where(back, axes.origin[knobs], new)
