"""Makes new points of an open space, by moving some knobs of a good one."""

from dataclasses import dataclass

import numpy as np

from abob_core import Labels
from abob_gp import settings
from abob_gp.encoding import Encoding
from abob_gp.trust_region import Bounds


@dataclass(frozen=True)
class Mutations:
    """All its points lie within `bounds`, which are those of a trial from `start`."""

    encoding: Encoding
    start: Labels
    bounds: Bounds
    rng: np.random.Generator

    def batch(self, parents: Labels) -> Labels:
        """Return variations of `start`, or of `parents`, of which half then join two of those."""
        if not len(parents):
            return self.bounded(self._varied(np.tile(self.start, (settings.BATCH, 1))))
        left, right = parents[self.rng.integers(len(parents), size=(2, settings.BATCH // 2))]
        taken = (right != self.start) & (self.rng.random(left.shape) < 2 / 3)
        return self.bounded(np.vstack([np.where(taken, right, left), self._varied(left)]))

    def bounded(self, points: Labels) -> Labels:
        """Bring points within the bounds. Of too many moves, random ones are dropped."""
        low, high, most = self.bounds.low, self.bounds.high, self.bounds.moves
        points = np.where(self.encoding.ordered[points], points.clip(low, high), points)
        if most >= len(self.start):
            return points
        lots = np.where(points != self.start, self.rng.random(points.shape), 1.0)
        return np.where(lots < np.partition(lots, most, axis=1)[:, [most]], points, self.start)

    def _varied(self, points: Labels) -> Labels:
        """Move some knobs of each point. Moving 1 is as likely as 2 or 3, or as 4 to 7."""
        sizes = ((self.bounds.moves + 1.0) ** self.rng.random(len(points))).astype(np.intp)
        rows, knobs = np.nonzero(self.rng.random(points.shape).argsort(axis=1) < sizes[:, None])
        moved = points.copy()
        moved[rows, knobs] = self._moved(knobs, points[rows, knobs])
        return moved

    def _moved(self, knobs: Labels, rungs: Labels) -> Labels:
        """Draw a new rung for each of `knobs`, which stand on `rungs`."""
        encoding, (kind, draw, lot, back) = self.encoding, self.rng.random((4, len(knobs)))
        low, high = encoding.positions[[self.bounds.low[knobs], self.bounds.high[knobs]]]
        drawn = low + np.where(kind > 1 - settings.EDGES, draw.round(), draw) * (high - low)
        nudged = encoding.positions[rungs] + (2 * draw - 1) * settings.NUDGE
        new = encoding.nearest(knobs, np.where(kind < settings.NUDGES, nudged, drawn))
        first, length = encoding.first[knobs], encoding.lengths[knobs]
        new = np.where(new == rungs, new + np.sign(draw - 0.5).astype(np.intp), new)
        new = new.clip(first, first + np.maximum(length - 1, 0))

        # Beside the other values that have no order, a range counts for three.
        coded, others = ~encoding.ordered[rungs], encoding.sizes[knobs] - length
        pick = (lot * (others - coded + 3 * (length > 0))).astype(np.intp)
        other = first + length + pick
        new = np.where(pick < others - coded, other + (coded & (other >= rungs)), new)
        home = (back < settings.RETURNS) & encoding.anchored & (rungs != encoding.origin[knobs])
        return np.where(home, encoding.origin[knobs], new)
