"""Finds a metric's response. It is revised one term at a time, and only on clear evidence.

So what was found stays while the latest rounds say nothing of it, as when a run has settled.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from abob_core.learn.memory.evidence import Evidence, Fit, Powers, Regression
from abob_core.learn.memory.response import ColdStart, Lag, Response, SlowEffect, Transient
from abob_core.space.values import Array

_LAGS = [Lag(rounds) for rounds in (1, 1.6, 2.5, 4, 6, 10, 16, 25, 40)]
_SPANS = (2, 3, 4, 6, 8, 12, 16, 24)
"""The rounds over which a metric may be averaged."""
_FADES = [Lag(rounds) for rounds in (1, 2, 4, 8, 16)]
_DELAYS = [Lag(rounds) for rounds in (6, 12, 25, 50)]
"""How a cold start may fade, and how late a knob's slow effect may come."""
_PRICE = 6.0
"""The evidence that it takes to add a term, or to drop one. Any other revision takes half."""
_SUSPICION, _PROBATION = 1.0, 200
"""Quick trials hide a lag, so one is suspected on this little evidence. The bar then rises, and
after so many rounds it is the full price."""
_SELECTION = 8.0
"""A transient takes so much more, since it is the best of hundreds."""
_PATIENCE = 4.0
"""Longer lags are tried until one has so much less evidence than the best."""
_DRIFTS = Powers(-1, 2), Powers(-1, long_spells=4)
"""A climb can miss that drift alone explains the readings, so it is also started from these."""
_MOST_REVISIONS = 3


class _Rival(NamedTuple):
    fit: Fit
    price: float
    """By how much its evidence must exceed that of the present response."""


class _Candidate(NamedTuple):
    gain: float
    """About how much evidence it adds. That is too low, as drift explains a part of it so far."""
    price: float
    transient: Transient


def revised(response: Response, powers: Powers, evidence: Evidence, eager: bool) -> Fit:
    """Return the response that the readings speak for, which is mostly the one given.

    Unless it is `eager`, a revision takes twice the evidence. That suits a bandit which must wait
    out a memory in full, and which never unlearns what a mistake has taught it.
    """
    if response.scale != evidence.scale:
        response = replace(response, transients=(), scale=evidence.scale)
    fit = evidence.best(response.established, powers)
    for _ in range(_MOST_REVISIONS):
        rivals = [*_other_lags(fit, evidence), *_other_transients(fit, evidence)]
        rivals = [own if eager else own._replace(price=2 * own.price) for own in rivals]
        rival, price = max(rivals, key=lambda own: own.fit.evidence - own.price)
        if rival.evidence - price <= fit.evidence:
            break
        drifting = (evidence.best(fit.response, start) for start in _DRIFTS)
        fit = max(fit, *drifting, key=lambda own: own.evidence)
        if rival.evidence - price <= fit.evidence:
            break
        fit = rival
    return _with_suspicion(fit, evidence) if eager and fit.response.lag == Lag() else fit


def _with_suspicion(fit: Fit, evidence: Evidence) -> Fit:
    """Add a lag that is likely, though the evidence falls short of its price."""
    if evidence.rounds < _PROBATION:
        bar = _SUSPICION + (_PRICE - _SUSPICION) * (evidence.rounds / _PROBATION) ** 2
        lagged = max((own.fit for own in _other_lags(fit, evidence)), key=lambda own: own.evidence)
        if lagged.evidence > fit.evidence + bar:
            drifting = (evidence.best(fit.response, start).evidence for start in _DRIFTS)
            if lagged.evidence > max(drifting) + bar:
                return lagged._replace(response=replace(lagged.response, suspected=True))
    return fit


def _other_lags(fit: Fit, evidence: Evidence) -> Iterator[_Rival]:
    """Try longer and longer lags, and then the moving averages that are most like the best."""
    fits: list[Fit] = []
    for lag in (own for own in _LAGS if own.burn_in < evidence.rounds / 2):
        start = fits[-1].powers if fits else fit.powers
        same = lag == fit.response.lag
        fits.append(fit if same else evidence.best(replace(fit.response, lag=lag), start))
        if fits[-1].evidence < max(own.evidence for own in fits) - _PATIENCE:
            break
    best = max(fits, key=lambda own: own.evidence)
    if (rounds := best.response.lag.rounds) > 1:
        spans = [Lag(span, averaged=True) for span in _SPANS if rounds <= span <= 2 * rounds]
        fits += [evidence.best(replace(fit.response, lag=lag), best.powers) for lag in spans]
    for own in fits:
        yield _Rival(own, _PRICE if Lag() in (own.response.lag, fit.response.lag) else _PRICE / 2)


def _other_transients(fit: Fit, evidence: Evidence) -> Iterator[_Rival]:
    """Try one more transient, and try to drop each term or to replace it by a transient."""
    response, own = fit.response, fit.response.transients
    fewer = [replace(response, transients=own[:n] + own[n + 1 :]) for n in range(len(own))]
    for base in fewer:
        yield _Rival(evidence.best(base, fit.powers), _PRICE / 2)
    for base in (response, *fewer, *[replace(response, lag=Lag())] * (response.lag != Lag())):
        regression = evidence.regression(base, fit.powers)
        slow = _slow_effects(evidence, regression, response.lag)
        found = [*slow, *_cold_starts(evidence, regression)]
        gain, price, new = max(found, key=lambda candidate: candidate.gain / candidate.price)
        if gain > price / 3:
            more = evidence.best(replace(base, transients=(*base.transients, new)), fit.powers)
            revises = base in fewer and type(own[fewer.index(base)]) is type(new)
            yield _Rival(more, _PRICE / 2 if revises else price)


def _slow_effects(evidence: Evidence, regression: Regression, usual: Lag) -> Iterator[_Candidate]:
    """Yield the likeliest slow effect of each length that is far beyond the `usual` lag.

    A knob seems to put work off if its move helped at once, and its late effect does harm now.
    Few knobs can seem so, and undoing the move puts that to the test. So it takes less evidence.
    """
    prompt = evidence.prompt_effects()
    # A knob that matters much would explain some of the readings at any speed.
    plain, _ = regression(SlowEffect.shown(usual, evidence.timeline, evidence.moments))
    for lag in (own for own in _DELAYS if own.rounds > 2 * usual.rounds):
        gains, sizes = regression(
            shown := SlowEffect.shown(lag, evidence.timeline, evidence.moments)
        )
        harm, help_ = -evidence.sign * sizes * shown[-1], evidence.sign * prompt * shown[-1]
        defers = (harm > math.sqrt(regression.noise)) & (harm < 4 * help_)
        prices = np.where(defers, _PRICE - 1, _PRICE + _SELECTION) + plain
        knob = int((gains / prices).argmax())
        yield _Candidate(gains[knob], prices[knob], SlowEffect((knob,), lag, float(sizes[knob])))


def _cold_starts(evidence: Evidence, regression: Regression) -> Iterator[_Candidate]:
    """Yield the likeliest cold start of each length.

    It begins with all the knobs, and leaves out one after another while that explains more. So a
    knob counts as costly to change until it is seen not to be.
    """
    unchanged = evidence.timeline.unchanged(evidence.moments)
    for lag in _FADES:
        left, knobs = ColdStart.left(lag, unchanged), list(range(unchanged.shape[1]))
        while True:
            gains, sizes = regression(_without_each(left[:, knobs]))
            # A search stays on an arm that began luckily, so a start that helps proves nothing.
            gains *= evidence.sign * sizes < 0
            if gains.max() < gains[0] + 0.1:
                break
            del knobs[int(gains.argmax()) - 1]
        found = ColdStart(tuple(knobs), lag, float(sizes[0]))
        yield _Candidate(gains[0], _PRICE + _SELECTION, found)


def _without_each(columns: Array) -> Array:
    """Return each row's maximum, and then its maximum without each column in turn."""
    ranked = np.sort(np.hstack([0 * columns[:, :1], columns]), axis=1)
    most, second = ranked[:, -1:], ranked[:, -2:-1]
    return np.hstack([most, np.where(columns == most, second, most)])
