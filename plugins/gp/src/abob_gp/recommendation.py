"""Which measured arm is best, and what each of its changes is worth.

An arm's *worth* is its expected value, less a price for the harm that it may do, and less a price
for its changes. The incumbent and the recommendation differ only in the proof that they need.
"""

import numpy as np

from abob_core import Array, Labels, Mask
from abob_gp import settings
from abob_gp.arms import NEW
from abob_gp.forecast import Forecaster

_CONTENDERS = 24
"""The worth is worked out in full for so many of the best arms."""
_ORDERS = 16
"""Random orders for the Shapley value. Each is also taken backwards, which is exact for pairs."""


def best(
    view: Forecaster, allowed: Mask | None, price: float, holder: int | None = None
) -> int | None:
    """Return the arm of most worth. If it does not clearly beat the `holder`, that one stays."""
    known = view.best_known(allowed, price)
    if not len(known):
        return None
    holder = holder if holder in known else None
    seen = view.of_arms(known[:_CONTENDERS], int(known[0]) if holder is None else holder)
    if holder is None:
        return int(seen.arms[seen.worth(price).argmax()])
    margins = seen.worth(price) - settings.TENURE * seen.lead_std
    return int(seen.arms[margins.argmax()]) if margins.max() > 0 else holder


def recommended(view: Forecaster, allowed: Mask | None, baseline: int | None) -> int | None:
    """Return the arm of most worth, or the baseline unless some arm is shown to beat it."""
    price = view.change_price(final=True)
    if baseline is None or (allowed is not None and not allowed[baseline]):
        return best(view, allowed, price)
    if not len(known := view.best_known(allowed, price)):
        return None
    seen = view.of_arms(known, baseline)
    scores = (seen.gain - seen.risk) / (seen.gain_std + 1e-300)
    if not (scores[known != baseline] > settings.PROOF).any():
        return baseline
    # A lean arm has few rounds of its own, so it needs only to be likely to share the gain.
    return int(known[np.where(scores > 1, seen.worth(price), -np.inf).argmax()])


def path(start: Labels, end: Labels, knobs: Labels) -> Labels:
    """Return the points from `start` on, as one after another of `knobs` takes its `end` value."""
    points = np.tile(start, (len(knobs) + 1, 1))
    done = np.tri(len(knobs) + 1, len(knobs), -1, dtype=bool)
    points[:, knobs] = np.where(done, end[knobs], start[knobs])
    return points


def shapley_shares(view: Forecaster, origin: Labels, point: Labels) -> Array:
    """Return each knob's share of a point's gain over the origin, or zeros if it has no gain."""
    knobs, gains = np.flatnonzero(point != origin), np.zeros(len(point))
    rng = np.random.default_rng(0)
    for _ in range(_ORDERS):
        for order in (forwards := rng.permutation(knobs), forwards[::-1]):
            seen = view.forecast(path(origin, point, order), np.full(len(order) + 1, NEW), None)
            gains[order] += np.diff(seen.gain)
    return gains / gains.sum() if gains.sum() > 0 else 0 * gains
