"""What each of a configuration's changes is worth, by the model."""

import numpy as np

from abob_core import Array, Labels
from abob_gp.arms import NEW
from abob_gp.forecast import Forecaster

_ORDERS = 16
"""Random orders for the Shapley value. Each is also taken backwards, which is exact for pairs."""


def path(start: Labels, end: Labels, knobs: Labels) -> Labels:
    """Return the points from `start` on, as one after another of `knobs` takes its `end` value."""
    points = np.tile(start, (len(knobs) + 1, 1))
    done = np.tri(len(knobs) + 1, len(knobs), -1, dtype=bool)
    points[:, knobs] = np.where(done, end[knobs], start[knobs])
    return points


def pruned(view: Forecaster, origin: Labels, point: Labels) -> Labels:
    """Return a point with each change undone, and with more and more undone, the idlest first."""
    knobs = np.flatnonzero(point != origin)
    singles = np.where(knobs[:, None] == np.arange(len(point)), origin, point)
    seen = view.forecast(singles, np.full(len(knobs), NEW), None)
    return np.vstack([singles, path(point, origin, knobs[np.argsort(-seen.worth(0.0))])[2:]])


def shapley_shares(view: Forecaster, origin: Labels, point: Labels) -> Array:
    """Return each knob's share of a point's gain over the origin, or zeros if it has no gain."""
    knobs, gains = np.flatnonzero(point != origin), np.zeros(len(point))
    rng = np.random.default_rng(0)
    for _ in range(_ORDERS):
        for order in (forwards := rng.permutation(knobs), forwards[::-1]):
            seen = view.forecast(path(origin, point, order), np.full(len(order) + 1, NEW), None)
            gains[order] += np.diff(seen.gain)
    return gains / gains.sum() if gains.sum() > 0 else 0 * gains
