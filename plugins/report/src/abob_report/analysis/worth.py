"""Each changed knob's part of the gain."""

import numpy as np

from abob_core import Config, Result
from abob_report.analysis.effects import Effect, Estimates


def parts_of_gain(result: Result, found: Estimates) -> dict[str, float | None]:
    """Return the learner's shares, or else the fitted effects', the largest first.

    None stands for a knob whose part is not known.
    """
    changed, best, baseline = dict(result.changed), result.best, result.baseline
    if len(changed) == 1:
        return dict.fromkeys(changed, 1.0)
    if not (best and baseline) or any(share is not None for share in changed.values()):
        return changed
    clear = [e for e in found.effects if e.clear and e.dial.knob.name in changed]
    rises = np.array([_shift(e, best) - _shift(e, baseline) for e in clear])
    rises *= 1 if result.direction == "maximize" else -1
    if not rises.sum() > 0:
        return changed
    rises = np.maximum(rises, 0)
    shares = {e.dial.knob.name: float(r / rises.sum()) for e, r in zip(clear, rises, strict=True)}
    return {name: shares.get(name) for name in sorted(changed, key=lambda n: -shares.get(n, -1))}


def _shift(effect: Effect, config: Config) -> float:
    """Return the effect at a configuration's value, or NaN where it was not estimated."""
    dial = effect.dial
    place, spots = dial.place(config[dial.knob.name]), dial.spots[effect.knots]
    if place is None or not (dial.ordered or place in spots):
        return np.nan
    return float(np.interp(place, spots, effect.shifts, np.nan, np.nan))
