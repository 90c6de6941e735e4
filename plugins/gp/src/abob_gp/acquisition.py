"""Which trials pay: what each may gain, against what it costs. docs/model.md has the formula."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from abob_core import Array, Labels, Mask
from abob_gp import settings
from abob_gp.coverage import Coverage
from abob_gp.forecast import Forecast, Forecaster


@dataclass(frozen=True)
class Acquisition:
    """Judges points that were forecast against the incumbent."""

    view: Forecaster
    coverage: Coverage
    change_price: float
    horizon: float = 0.0
    """For how many rounds a faster configuration would run."""
    simplest: float = math.inf
    """The recommendation's worth over the incumbent, if a simpler one is wanted."""

    def ranked(self, seen: Forecast) -> tuple[Labels, Mask]:
        """Order the points for a trial, and say of each place in that order whether it pays."""
        gain = seen.clean * self._improvement(seen)
        # A trial pays for the way there, and mostly for the way back.
        cost = seen.risk - seen.lead + 2 * seen.switch + settings.TRIAL_PRICE * self.view.std
        cost -= settings.PRUNING * seen.clean * self._simplification(seen)
        pays = self.horizon * gain > cost
        counted = np.where(pays, min(self.horizon, settings.PATIENCE), self.horizon)
        order = np.lexsort((cost - counted * gain, ~pays))
        return order, pays[order]

    def _improvement(self, seen: Forecast) -> Array:
        """Return what a trial is expected to add to each later round."""
        lead = seen.lead - self.change_price * seen.changes
        # The risk that is left after an arm has run would be paid in every later round too.
        lasting = lead - np.where(self.coverage.rounds(seen.arms) > 0, np.maximum(seen.risk, 0), 0)
        expected = np.maximum(
            _mean_excess(lasting, seen.revealed),
            _mean_excess(lasting, seen.revealed_by_repeats) / settings.REPEATS,
        )
        jump = settings.JUMP * max(self.view.scales.scale, math.sqrt(self.view.noise))
        after_jump = jump * np.exp(np.minimum(lead, 0) / jump)
        improvement: Array = expected + self.coverage.novelty(seen.points, seen.arms) * after_jump
        return improvement

    def _simplification(self, seen: Forecast) -> Array:
        """Return what a trial is expected to save in the price of the recommendation's changes."""
        saving = np.maximum(-self.change_price * seen.changes - self.simplest, 0)
        margin = seen.worth(self.change_price) - self.simplest
        expected: Array = saving * expit(margin / (settings.DOUBT * _width(seen.revealed)))
        return expected


def _width(std: Array) -> Array:
    """Return the scale of the logistic law that stands for a standard deviation."""
    return settings.TAIL * std + 1e-30


def _mean_excess(mean: Array, std: Array) -> Array:
    """Return the mean of max(0, x), where x follows a logistic law."""
    excess: Array = (width := _width(std)) * np.logaddexp(0, mean / width)
    return excess
