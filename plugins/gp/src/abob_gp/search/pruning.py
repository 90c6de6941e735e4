"""Which of a point's changes help: what can be undone, and what each of the rest is worth."""

import numpy as np

from abob_core import Array, Labels
from abob_gp.search.axes import NO_ARM
from abob_gp.search.layout import SearchLayout
from abob_gp.search.outlook import Outlook
from abob_gp.search.regression import Regression

_ORDERS = 16
"""Random orders for the Shapley value. Each is also taken backwards, which is exact for pairs."""


def _path(start: Array, end: Array, knobs: Labels) -> Array:
    """Return the points from `start` on, as one after another of `knobs` takes its `end` value."""
    points = np.tile(start, (len(knobs) + 1, 1))
    done = np.tri(len(knobs) + 1, len(knobs), -1, dtype=bool)
    points[:, knobs] = np.where(done, end[knobs], start[knobs])
    return points


def undone(outlook: Outlook, point: Array, origin: Array) -> Array:
    """Return the incumbent with each change undone alone, and with 0, 1, 2... of the idlest."""
    knobs = np.flatnonzero(point != origin)
    if not len(knobs):
        return point[None]
    singles = np.tile(point, (len(knobs), 1))
    singles[np.arange(len(knobs)), knobs] = origin[knobs]
    order = np.argsort(outlook.of(singles).cost, kind="stable")
    return np.vstack([_path(point, origin, knobs[order]), singles[order[1:8]]])


def shares(regression: Regression, layout: SearchLayout, origin: Array, point: Array) -> Array:
    """Return each knob's Shapley share of the point's lead over the origin, or zeros with none."""
    knobs, gains = np.flatnonzero(point != origin), np.zeros(len(point))
    rng = np.random.default_rng(0)
    for _ in range(_ORDERS):
        for order in (forwards := rng.permutation(knobs), forwards[::-1]):
            features = layout.place(_path(origin, point, order), np.full(len(order) + 1, NO_ARM))
            gains[order] += np.diff(regression.at(features).mean)
    return gains / gains.sum() if gains.sum() > 0 else 0 * gains
