"""Each arm's metric and each knob's effect, with drift and the other knobs taken out."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

from abob_core import Array, Labels
from abob_core.driving import BASELINE
from abob_report.analysis.dials import Dial, dials_of
from abob_report.analysis.drift import Fit, separate_drift
from abob_report.analysis.history import History
from abob_report.analysis.scale import Scale

FEWEST_ROUNDS = 20
"""With fewer measured rounds, no effect is called clear."""
_FALSE_ALARMS = 0.05
"""The chance that noise alone gives any of a run's knobs a clear effect."""
_MOST_KNOTS = 12
_MOST_CHOICES = 400
"""Over all the knobs, as the fit's cost grows with the cube of this."""


@dataclass(frozen=True)
class Effect:
    """What one knob does, averaged over the others. All is in scores, about the average arm."""

    dial: Dial
    knots: Labels
    """The places in `dial.values` at which the effect is estimated."""
    shifts: Array
    margins: Array
    """Half the width of each shift's 95% interval."""
    of_arms: Array
    """The shift of each arm that was tried."""
    clear: bool
    """Whether it stands out from the noise."""

    @property
    def span(self) -> float:
        """From the worst setting to the best."""
        return float(np.ptp(self.shifts))


@dataclass(frozen=True)
class Estimates:
    """What the rounds say about the space."""

    scale: Scale
    dials: Sequence[Dial]
    means: Array
    """Each arm's typical metric, from its own rounds less the drift. NaN if it has none."""
    tried: Labels
    """The arms that were measured."""
    scores: Array
    """Their means, on the scale."""
    effects: Sequence[Effect]
    """Of the knobs that were tried at two values or more, the one that matters most first."""

    def holding_others(self, *free: Dial) -> Array:
        """Return the tried arms' scores as if all but the `free` knobs were at their average."""
        others = (e.of_arms for e in self.effects if not any(e.dial is dial for dial in free))
        return self.scores - sum(others, np.zeros(len(self.tried)))


def estimate(history: History, changed: Collection[str] = ()) -> Estimates:
    """Fit the knobs' effects and the drift together.

    Of the knobs with no clear effect, the `changed` ones come first.
    """
    arms, values = history.arms[history.measured], history.values[history.measured]
    scale, dials = Scale.of(arms, values), dials_of(history.space)
    means = np.full(len(history.space), np.nan)
    tried = np.unique(arms[arms != BASELINE])
    if not len(tried):
        return Estimates(scale, dials, means, tried, np.zeros(0), [])

    varied = [dial for dial in dials if np.ptp(dial.index[tried])]
    knots = [_knots(dial, tried, len(varied)) for dial in varied]
    bases = [_basis(dial, own, tried) for dial, own in zip(varied, knots, strict=True)]
    # The baseline is one more arm. Its rounds fall evenly over the run, and so pin the drift down.
    features = sparse.hstack([*bases, sparse.csr_matrix((len(tried), 1))], format="csr")
    if (arms == BASELINE).any():
        features = sparse.vstack([features, np.eye(features.shape[1])[-1:]], format="csr")
    rows = np.where(arms == BASELINE, len(tried), np.searchsorted(tried, arms))
    scores = scale.forward(values)
    quirks = len(tried) > max(map(len, knots), default=1)
    fit = separate_drift(rows, scores, features, quirks)

    steady = np.bincount(rows, scores - scores[0] - fit.drift) / np.bincount(rows) + scores[0]
    steady = steady[: len(tried)]
    means[tried] = scale.back(steady)
    effects, start = [], 0
    for dial, own, basis in zip(varied, knots, bases, strict=True):
        part = slice(start, start := start + len(own))
        effects.append(_effect(dial, own, basis, fit, part, len(varied)))
    effects.sort(key=lambda e: (not e.clear, not (e.clear or e.dial.knob.name in changed), -e.span))
    return Estimates(scale, dials, means, tried, steady, effects)


def _knots(dial: Dial, tried: Labels, knobs: int) -> Labels:
    """Pick as many of the tried values as the number of arms can support."""
    seen, uses = np.unique(dial.index[tried], return_counts=True)
    if not dial.ordered:
        commonest = np.argsort(-uses, kind="stable")[: max(_MOST_KNOTS, _MOST_CHOICES // knobs)]
        return np.sort(seen[commonest])
    room = max(3, len(tried) // (3 * knobs) + 1)
    if len(seen) <= min(2 * room, _MOST_KNOTS) or (knobs == 1 and len(seen) <= _MOST_KNOTS):
        return seen
    spots = dial.spots[seen]
    wanted = np.linspace(spots[0], spots[-1], min(room, _MOST_KNOTS - 3))
    nearest = seen[np.abs(spots - wanted[:, None]).argmin(axis=1)]
    # A value beside the range says nothing of the range's end, so each has a knot.
    return np.union1d(nearest, seen[: np.count_nonzero(seen < dial.apart) + 1])


def _basis(dial: Dial, knots: Labels, tried: Labels) -> sparse.csr_matrix:
    """Return each arm's share in each knot: straight lines join the knots of a numeric knob."""
    index, spots = dial.index[tried], dial.spots
    if dial.ordered:
        columns = [np.interp(spots[index], spots[knots], peak) for peak in np.eye(len(knots))]
        return sparse.csr_matrix(np.column_stack(columns))
    rows = np.flatnonzero(np.isin(index, knots))
    places = rows, np.searchsorted(knots, index[rows])
    return sparse.csr_matrix((np.ones(len(rows)), places), shape=(len(tried), len(knots)))


def _effect(
    dial: Dial, knots: Labels, basis: sparse.csr_matrix, fit: Fit, part: slice, knobs: int
) -> Effect:
    weights, covariance = fit.weights[part], fit.covariance[part, part]
    average = np.asarray(basis.mean(axis=0)).ravel()
    centring = np.eye(len(knots)) - average
    variances = np.maximum(np.diag(centring @ covariance @ centring.T), 0)
    rounds, freedom = len(fit.drift), len(knots) - 1
    spare = max(rounds - len(fit.weights), rounds / 4)
    margins = special.stdtrit(max(spare, 1), 0.975) * np.sqrt(variances) * fit.spread
    clear = False
    if rounds >= FEWEST_ROUNDS and fit.spread:
        contrasts = np.diff(np.eye(len(knots)), axis=0)
        gaps = contrasts @ weights / fit.spread
        wald = gaps @ np.linalg.pinv(contrasts @ covariance @ contrasts.T, hermitian=True) @ gaps
        clear = bool(special.fdtrc(freedom, spare, wald / freedom) < _FALSE_ALARMS / knobs)
    of_arms = basis @ weights - average @ weights
    return Effect(dial, knots, centring @ weights, margins, of_arms, clear)
