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

_LAGS = sorted(
    [Lag(rounds) for rounds in (1, 1.6, 2.5, 4, 6, 10, 16, 25, 40)]
    + [Lag(rounds, averaged=True) for rounds in (2, 3, 4, 6, 8, 12, 16, 24)]
    + [Lag(rounds, one_way=True) for rounds in (4, 10, 25)]
    + [Lag(rounds, averaged=True, one_way=True) for rounds in (16, 32)],
    key=lambda lag: lag.rounds / (1 + lag.averaged) + lag.averaged / 2,
)
"""They are in the order of their mean delays."""
_FADES = [Lag(rounds) for rounds in (1, 2, 4, 8, 16)]
_DELAYS = [Lag(rounds) for rounds in (6, 12, 25, 50)]
"""How a cold start may fade, and how late a knob's slow effect may come."""
_PRICE = 6.0
"""The evidence that it takes to add a lag or to drop it. Another lag, or one transient less, takes
half of it."""
_EXPECTED = 5.0
"""What a transient takes if it replaces one of its kind, or if few knobs could have shown it."""
_SUSPICION, _PROBATION = 1.0, 200
"""Quick trials hide a lag, so one is suspected on this little evidence. The bar then rises, and
after so many rounds it is the full price."""
_SELECTION = 8.0
"""Any other takes so much more than a lag, since it is the best of hundreds."""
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
    caution = max(evidence.dilution, 1 if eager else 2)
    for _ in range(_MOST_REVISIONS):
        rivals = [*(lags := [*_other_lags(fit, evidence)]), *_other_transients(fit, evidence)]
        rivals = [own._replace(price=caution * own.price) for own in rivals]
        rival, price = max(rivals, key=lambda own: own.fit.evidence - own.price)
        if rival.evidence - price <= fit.evidence:
            break
        drifting = (evidence.best(fit.response, start) for start in _DRIFTS)
        fit = max(fit, *drifting, key=lambda own: own.evidence)
        if rival.evidence - price <= fit.evidence:
            break
        fit = rival
    lagged = max((own.fit for own in lags), key=lambda own: own.evidence)
    if eager and fit.response.lag == Lag() and _is_likely(lagged, fit, evidence):
        return lagged._replace(response=replace(lagged.response, suspected=True))
    return fit


def _is_likely(lagged: Fit, fit: Fit, evidence: Evidence) -> bool:
    """Say whether to suspect a lag, though the evidence for it falls short of its price."""
    bar = _SUSPICION + (_PRICE - _SUSPICION) * (evidence.rounds / _PROBATION) ** 2
    if evidence.rounds >= _PROBATION or lagged.evidence <= fit.evidence + bar:
        return False
    return all(lagged.evidence > evidence.best(fit.response, own).evidence + bar for own in _DRIFTS)


def _other_lags(fit: Fit, evidence: Evidence) -> Iterator[_Rival]:
    """Try longer and longer lags, while they do well.

    A lag that a fit lacks passes for drift. So where there is drift, all are tried afresh.
    """
    start, most, afresh = fit.powers, -math.inf, fit.powers.drifts
    for lag in (own for own in _LAGS if own.burn_in < evidence.rounds / 2):
        own = fit
        if lag != fit.response.lag:
            own = evidence.best(replace(fit.response, lag=lag), Powers() if afresh else start)
        price = _PRICE if Lag() in (lag, fit.response.lag) else _PRICE / 2
        yield _Rival(own, price)
        start, most = own.powers, max(most, own.evidence)
        passed = lag.burn_in > fit.response.lag.burn_in and not lag.averaged
        if passed and own.evidence < most - _PATIENCE and not afresh:
            return


def _other_transients(fit: Fit, evidence: Evidence) -> Iterator[_Rival]:
    """Try one more transient, and try to drop each term or to replace it by a transient."""
    response, own = fit.response, fit.response.transients
    bases: list[tuple[Response, Transient | None]] = [(response, None)]
    for place, old in enumerate(own):
        bases.append((fewer := replace(response, transients=own[:place] + own[place + 1 :]), old))
        yield _Rival(evidence.best(fewer, fit.powers), _PRICE / 2)
    if response.lag != Lag():
        bases.append((replace(response, lag=Lag()), None))
    for base, old_term in bases:
        regression = evidence.regression(base, fit.powers)
        found = [
            *_slow_effects(evidence, regression, response.lag, old_term),
            *_cold_starts(evidence, regression, old_term),
        ]
        gain, price, new = max(found, key=lambda candidate: candidate.gain / candidate.price)
        if gain > price / 5:
            yield _Rival(_with_transient(base, new, fit.powers, evidence), price)


def _with_transient(base: Response, new: Transient, powers: Powers, evidence: Evidence) -> Fit:
    """Add a transient. If less drift is needed then, it takes over what that drift explained."""
    fit = evidence.best(replace(base, transients=(*base.transients, new)), powers)
    if fit.powers == powers:
        return fit
    feature = replace(new, size=1.0).at(evidence.timeline, evidence.moments)
    _, (size,) = evidence.regression(base, fit.powers)(feature[:, None])
    new = replace(new, size=float(size))
    return evidence.best(replace(base, transients=(*base.transients, new)), fit.powers)


def _slow_effects(
    evidence: Evidence, regression: Regression, usual: Lag, replaced: Transient | None
) -> Iterator[_Candidate]:
    """Yield the likeliest slow effect of each length that is far beyond the `usual` lag.

    A knob seems to put work off if its move helped at once, and its late effect does harm now.
    Few knobs can seem so, and undoing the move puts that to the test. So it takes less evidence.
    """
    prompt = evidence.prompt_effects()
    # A knob that matters much would explain some of the readings at any speed.
    plain, ways = regression(SlowEffect.shown(usual, evidence.timeline, evidence.moments))
    for lag in (own for own in _DELAYS if own.rounds > 2 * usual.rounds):
        gains, sizes = regression(
            shown := SlowEffect.shown(lag, evidence.timeline, evidence.moments)
        )
        harm, help_ = -evidence.sign * sizes * shown[-1], evidence.sign * prompt * shown[-1]
        defers = (harm > math.sqrt(regression.noise)) & (harm < 4 * help_)
        prices = np.where(defers, _EXPECTED, _PRICE + _SELECTION) + plain * (ways * sizes > 0)
        if isinstance(replaced, SlowEffect):
            prices[replaced.knobs] = _EXPECTED
        knob = int((gains / prices).argmax())
        yield _Candidate(gains[knob], prices[knob], SlowEffect((knob,), lag, float(sizes[knob])))


def _cold_starts(
    evidence: Evidence, regression: Regression, replaced: Transient | None
) -> Iterator[_Candidate]:
    """Yield the likeliest cold start of each length.

    It begins with all the knobs, and leaves out one after another while that explains more. So a
    knob counts as costly to change until it is seen not to be.
    """
    unchanged = evidence.timeline.unchanged(evidence.moments)
    price = _EXPECTED if isinstance(replaced, ColdStart) else _PRICE + _SELECTION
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
        yield _Candidate(gains[0], price, found)


def _without_each(columns: Array) -> Array:
    """Return each row's maximum, and then its maximum without each column in turn."""
    ranked = np.sort(np.hstack([0 * columns[:, :1], columns]), axis=1)
    most, second = ranked[:, -1:], ranked[:, -2:-1]
    return np.hstack([most, np.where(columns == most, second, most)])
