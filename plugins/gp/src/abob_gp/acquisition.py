"""Which trials pay: what each may gain over a horizon, against what it costs."""

import math

import numpy as np

from abob_core import Labels, Mask
from abob_gp import settings
from abob_gp.coverage import Coverage
from abob_gp.forecast import Forecast, Forecaster


def ranked(
    seen: Forecast,
    view: Forecaster,
    coverage: Coverage,
    horizon: float,
    change_price: float,
    with_novelty: bool = True,
) -> tuple[Labels, Mask]:
    """Order some points for a trial, and say of each place in that order whether its trial pays."""
    lead = seen.lead - change_price * seen.changes
    # The risk that is left after an arm has run would be paid in every later round too.
    lasting = lead - np.where(coverage.rounds(seen.arms) > 0, np.maximum(seen.risk, 0), 0)
    width = settings.TAIL * seen.revealed + 1e-30
    improvement = width * np.logaddexp(0, lasting / width)
    if with_novelty:
        jump = settings.JUMP * max(view.scales.scale, math.sqrt(view.noise))
        after_jump = np.clip(jump + lead, 0, jump) ** 2 / (2 * jump)
        improvement += coverage.novelty(seen.points, seen.arms) * after_jump
    gain = seen.clean**settings.CAUTION * improvement
    cost = seen.risk - lead + settings.TRIAL_PRICE * view.std
    pays = horizon * gain > cost
    counted = np.where(pays, min(horizon, settings.PATIENCE), horizon)
    order = np.lexsort((cost - counted * gain, ~pays))
    return order, pays[order]
