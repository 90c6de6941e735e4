"""Which arm is worth trying instead of the best one known, the incumbent."""

import math
from collections.abc import Mapping

import numpy as np

from abob_core import Array, Labels, Mask
from abob_gp.model import Model

_TAIL = 0.5
"""The scale of the logistic law that an improvement follows, in deviations. 0.55 keeps them."""
_LOOKAHEAD = 0.8
"""A trial counts as this share of a measurement, since the noise is itself an estimate."""
_CONVEXITY = 1.2
"""Turns a gain on the log scale into a share of a round, which favours the long shots."""
_BOLDNESS = 3.5
"""The deviations in the upper bound that ranks the trials that pay."""
_NUGGET = 0.18
"""The doubt that stays about an untried arm, in units, however well its neighbours are known."""
_PATIENCE = 60.0
"""The rounds between two sentinels that cost a whole round each, soon after a change."""
_SHORTLIST = 64
"""With trials pending, the best so many and as many others are judged again. It bounds time."""
_COMPANIONS = 64
"""The pending arms that are kept in view. It bounds time too."""


def challenger(
    model: Model,
    gaps: Array,
    incumbent: int,
    horizon: float,
    pending: Mapping[int, int],
    rng: np.random.Generator,
) -> int:
    """Return a candidate whose trial pays over `horizon` rounds, or else the incumbent.

    `gaps` is each candidate's expected lead over the incumbent, and -inf where it is not allowed.
    `pending` counts the trials under way, by candidate.
    """
    posterior = model.posterior
    shared = posterior.column(incumbent)
    # Of the doubt about a candidate's lead, the part that measuring this candidate can remove.
    doubt = (posterior.variance - shared) ** 2 / np.maximum(posterior.variance, 1e-3 * model.noise)
    # A smooth model is too sure of the arms that it has not tried under this workload.
    nugget = (_NUGGET * model.unit) ** 2 * model.untried
    others = {place: count for place, count in pending.items() if place != incumbent}
    busy, counts = np.array(list(others), dtype=np.intp), np.array(list(others.values()))
    variance = doubt + nugget
    variance[busy] /= 1 + variance[busy] * counts / model.noise
    gains, costs = _prospects(gaps, variance, model.noise, horizon)
    gains[incumbent] = 0
    places = np.flatnonzero(gains > costs + 1e-4 * model.unit)
    if len(busy) and len(places):
        # A trial under way will shrink the doubt about its neighbours, whatever its result.
        places = _shortlist(places, _promise(gaps[places], variance[places], model.noise), rng)
        busy, counts = busy[-_COMPANIONS:], counts[-_COMPANIONS:]
        both = np.concatenate([busy, places])
        block = posterior.block(busy, both) + shared[incumbent] - shared[busy, None] - shared[both]
        gram = block[:, : len(busy)] + np.diag(model.noise / counts + nugget[busy])
        across = block[:, len(busy) :]
        told = np.einsum("ij,ij->j", across, np.linalg.solve(gram, across))
        whole = posterior.variance[places] + shared[incumbent] - 2 * shared[places]
        left = np.minimum(np.maximum(whole - told, 0) + nugget[places], variance[places])
        variance[places] = left
        gains[places] = _prospects(gaps[places], left, model.noise, horizon)[0]
        places = places[gains[places] > costs[places]]
    if not len(places):
        return incumbent
    ties = 1e-6 * model.unit * rng.random(len(places))
    return int(places[(_promise(gaps[places], variance[places], model.noise) + ties).argmax()])


def _promise(gaps: Array, variance: Array, noise: float) -> Array:
    """Rank the trials that pay, the boldest first, so that a plateau is not combed arm by arm."""
    return gaps + _BOLDNESS * variance / np.sqrt(variance + noise)


def _prospects(gaps: Array, variance: Array, noise: float, horizon: float) -> tuple[Array, Array]:
    """Return what a trial may gain over the horizon, and what it costs, as shares of a round.

    The gain is the expected improvement, under a logistic law for its heavier tail.
    """
    revealed = variance / np.sqrt(variance + noise / _LOOKAHEAD) + 1e-30
    scale = _TAIL * revealed
    ratios = gaps / scale
    improvement = np.maximum(gaps, 0) + scale * np.log1p(np.exp(-np.minimum(np.abs(ratios), 50)))
    gains = horizon * improvement * np.exp(_CONVEXITY * np.minimum(revealed, 2))
    return gains, -np.expm1(np.minimum(gaps, 5))


def _shortlist(places: Labels, scores: Array, rng: np.random.Generator) -> Labels:
    """Keep the best few, and as many from the rest, since the best tend to lie together."""
    if len(places) <= 2 * _SHORTLIST:
        return places
    ranked = places[np.argsort(-scores, kind="stable")]
    rest = rng.choice(ranked[_SHORTLIST:], _SHORTLIST, replace=False)
    return np.concatenate([ranked[:_SHORTLIST], rest])


def sentinel(
    model: Model, gaps: Array, incumbent: int, rng: np.random.Generator
) -> tuple[int, int]:
    """Return a known arm to measure again, and how many rounds to wait before the next.

    It shows a change that leaves the incumbent as it was. So it should be unlike the incumbent,
    and cost little. The wait grows with its cost, and with the time since the last change.
    """
    known: Mask = (model.visits > 0) & np.isfinite(gaps)
    known[incumbent] = False
    places = np.flatnonzero(known)
    if not len(places):
        return incumbent, round(_PATIENCE)
    costs = np.expm1(np.minimum(gaps[places], 0)) / np.expm1(-2 * model.unit) + 0.04
    distances = model.posterior.distances(incumbent, places)
    odds = (distances / (distances + distances.mean() + 1e-30)) ** 2 / costs
    pick = int((odds * rng.uniform(0.3, 1, len(places))).argmax())
    # The less noise there is, the less likely it is that a change hides in it.
    clarity = min(max(0.3 * model.unit / math.sqrt(model.noise), 1), 4)
    wait = _PATIENCE * math.sqrt(min(costs[pick], 2) * clarity * (1 + model.age / 300))
    return int(places[pick]), round(wait)
