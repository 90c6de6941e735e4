"""How the model sees the points of a search: as departures from the baseline."""

import math

import numpy as np

from abob_core import Array, Choice, Labels
from abob_gp.kernel import Features
from abob_gp.search.axes import Axes

_MAGNIFICATION = 0.55
"""On a linear range, a share s from the baseline counts as s to this power. Such a range is a
guess, and often far too wide: 3 threads against 4 may matter more than 40 against 50."""
_RAMPS = 4.0
"""The ramps in a whole range. They set the finest shape of a knob's effect; more only cost time."""
_RAMP_WEIGHT = 1.2
"""Makes a usual move along a range count about as much as the flip of a switch."""
_DEPARTURE = 0.2
"""The weight of having left the baseline at all, whose value may be special, as 0 often is."""
_SLOPE, _BEND, _KINK = 2.0, 2.0, 1.2
"""The weights of a knob's additive line, parabola, and kink at the baseline. Without the kink, a
cliff on one side would speak against the other too."""
_HABITS = (2.0, 0.8, 0.7)
"""The weights of what all knobs share: the effect of squared moves, of moves, and of switches. From
a good baseline most moves hurt, and from a poor one most help. A few trials show which."""


class SearchLayout:
    """The `Layout` of a search, with an effect for each knob and one that all share.

    A range is a row of ramps that fill up on the way out from the baseline, where all features are
    0, so squared distances add up along it. That suits steps and plateaus, which real knobs have,
    as well as slopes. The additive part is a parabola, which finds the top of a smooth hill in few
    trials.
    """

    def __init__(self, axes: Axes) -> None:
        self._axes = axes
        linear = np.array([not (isinstance(knob, Choice) or knob.log) for knob in axes.knobs])
        self._powers = np.where(linear & axes.anchored, _MAGNIFICATION, 1.0)
        count = len(axes.knobs)
        self._all, self.knobs = np.arange(count), np.arange(count + 1)
        self.ordered = self.rough = np.zeros(count + 1, dtype=bool)
        self.ends = self.warped(np.array([[0.0], [1.0]]), self._all)
        """The warped ends of each range."""
        ramps, marks = [], []
        for knob in range(count):
            origin, (low, high) = axes.origin[knob], self.ends[:, knob]
            for end in filter(None, (low, high)) if axes.ranged[knob] else ():
                parts = math.ceil(abs(end) * _RAMPS)
                weight = _RAMP_WEIGHT * math.sqrt(abs(end) / parts)
                ramps += [(knob, end * part / parts, parts / end, weight) for part in range(parts)]
            if axes.ranged[knob]:
                # One more runs straight through the baseline: if more is worse, less may be better.
                ramps.append((knob, low, 1 / (high - low), high - low))
                marks.append((knob, origin, _DEPARTURE if origin >= 0 else 1.0))
            codes = -1.0 - np.arange(axes.codes[knob])
            marks += [(knob, code, 1.0) for code in codes if code != origin]
        self._ramps, self._marks = np.reshape(ramps, (-1, 4)).T, np.reshape(marks, (-1, 3)).T
        columns = np.concatenate([self._ramps[0], self._marks[0]]).astype(np.intp)
        self.point_effects = columns
        self._ranged = np.flatnonzero(axes.ranged)
        terms = *[self._ranged] * 3, self._marks[0], [count] * len(_HABITS)
        self.term_effects = np.concatenate(terms).astype(np.intp)
        self._zero = self._raw(axes.origin[None])

    def warped(self, shares: Array, knobs: Labels) -> Array:
        """Return signed distances from the baseline. A code lies at the baseline."""
        gaps = np.where(shares < 0, 0, shares - self._axes.centre[knobs])
        warped: Array = np.sign(gaps) * np.abs(gaps) ** self._powers[knobs]
        return warped

    def unwarped(self, distances: Array, knobs: Labels) -> Array:
        """Undo `warped`."""
        gaps = np.sign(distances) * np.abs(distances) ** (1 / self._powers[knobs])
        shares: Array = np.clip(self._axes.centre[knobs] + gaps, 0, 1)
        return shares

    def features(self, arms: Labels) -> Features:
        """Place these arms."""
        return self.place(self._axes[arms], arms)

    def place(self, points: Array, arms: Labels) -> Features:
        """Place points, with the arm that each is, or `NO_ARM`."""
        placed = self._raw(points) - self._zero
        shares = points[:, self._ranged]
        gaps = np.where(shares < 0, 0, shares - self._axes.centre[self._ranged])
        marks = placed[:, self._ramps.shape[1] :]
        switched = (points < 0) & (points != self._axes.origin)
        moves = gaps**2, np.abs(self.warped(points, self._all)), switched
        habits = np.column_stack([each.sum(axis=1) for each in moves]) * _HABITS
        return Features.of(
            arms,
            placed,
            np.hstack([_SLOPE * gaps, _BEND * gaps**2, _KINK * np.abs(gaps), marks, habits]),
        )

    def _raw(self, points: Array) -> Array:
        knobs, starts, slopes, weights = self._ramps
        ramps = self.warped(points, self._all)[:, knobs.astype(np.intp)]
        ramps -= starts
        ramps *= slopes
        np.clip(ramps, 0, 1, out=ramps)
        ramps *= weights
        knobs, values, weights = self._marks
        return np.hstack([ramps, (points[:, knobs.astype(np.intp)] == values) * weights])
