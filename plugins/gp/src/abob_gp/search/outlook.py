"""What the models say of any point, set against the best one known, the incumbent."""

import copy
import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from abob_core import Array, Labels, Mask
from abob_gp.failures import Failures
from abob_gp.search.axes import Axes
from abob_gp.search.layout import SearchLayout
from abob_gp.search.margins import Margins, chance_below_zero
from abob_gp.search.model import SearchModel

HARM = -math.log(0.8)
"""A round does harm if it runs 20% below the baseline, fails, or breaches a guard."""
_HARM_PRICE = 5.0
"""What such a round costs, in units, on top of what it loses."""
_TAIL = 0.7
"""The scale of the logistic law that an improvement follows, in deviations. It is a little wide,
since the model is too sure of what it has not tried. Wider finds more, and does more harm."""
_PATIENCE = 40.0
"""Trials that pay are ranked as if a gain lasted only so many rounds: the cheap ones come first,
and what they teach may spare the dear ones."""
_LEAST = 0.5
"""In deviations of one measurement. Without it, trials that teach next to nothing come first."""
_CHANGE_PRICE = 0.06
"""Per changed knob, in deviations of one measurement. It keeps idle changes from piling up."""
_TOLERANCE, _SETTLED = 0.4, 300
"""Arms within 0.4 deviations of one measurement count as equally good, which is about what 300
rounds can tell apart. From then on that narrows as 1/√t."""
_SPARE = 0.2
"""An arm with n changes fewer may lag √n times as far, up to this share of the gain. A real
system's level wanders, and lends a lead to whatever ran in a good spell: the more idle changes, the
more there is to take the credit."""
_SHOWN, _REPEATED = 2.0, 4
"""An arm that was measured 4 times counts as equal unless it is shown worse by two deviations."""
_DOUBTFUL = 0.9
"""If such an arm's chance of a clean round is still below this, more trials will not clear it."""
_CONTENDERS = 12
"""The best arms by the metric alone, whose risk is worked out to pick the incumbent."""
_COMPANIONS = 64
"""The pending arms that are kept in view. More would cost time, and say little more."""


@dataclass(frozen=True)
class Models:
    """All that an outlook rests on."""

    axes: Axes
    layout: SearchLayout
    metric: SearchModel
    margins: Margins


@dataclass(frozen=True)
class Prospects:
    """What is expected of some points. All is on the warped scale, where 0.01 is about 1%."""

    doubt: Array
    """The deviation of what one trial would reveal about the lead over the incumbent."""
    spread: Array
    """The deviation of that lead itself."""
    gain: Array
    """The improvement that a trial is expected to bring to each later round."""
    harm: Array
    """The chance that a round does harm."""
    cost: Array
    """Of one round, against one of the incumbent, with the price of harm."""
    least: float
    """What any trial must be worth."""

    def pays(self, horizon: float) -> Mask:
        """Say whether a trial gains more over so many rounds than it costs."""
        return horizon * self.gain > self.cost + self.least

    def ranked(self, horizon: float) -> Labels:
        """Order the points for a trial: those that pay, and then those that come closest."""
        pays = self.pays(horizon)
        counted = np.where(pays, min(horizon, _PATIENCE), horizon)
        return np.lexsort((self.cost - counted * self.gain, ~pays))


class Outlook:
    """Lasts for one decision. It changes no state."""

    def __init__(
        self, models: Models, failures: Failures, allowed: Mask | None, pending: Mapping[int, int]
    ) -> None:
        self._models, self._failures, self._axes = models, failures, models.axes
        axes, layout, model, built = models.axes, models.layout, models.metric, models.metric.built
        self._regression = built.regression
        self._change_price = _CHANGE_PRICE * math.sqrt(model.noise) * axes.anchored
        if len(busy := np.array(list(pending)[-_COMPANIONS:], dtype=np.intp)):
            self._regression = copy.copy(built.regression)
            counts = np.array([pending[arm] for arm in busy.tolist()])
            self._regression.expect(layout.features(busy), model.noise / counts)
        origin = axes.origin[None]
        self._best = self._origin = self._regression.at(layout.place(origin, axes.arms_at(origin)))
        self._own_cost = 0.0
        measured = (built.visits > 0) & (True if allowed is None else allowed[built.arms])
        self._measured: Labels = built.arms[measured]
        self._repeated: Labels = built.arms[built.visits >= _REPEATED]
        self.incumbent: int | None = None
        """The best of the allowed arms that were measured under this workload."""
        if len(self._measured):
            costs = self._change_price * axes.changes(axes[self._measured]) - built.means[measured]
            costs += failures.penalties(self._measured, model.now)
            contenders = self._measured[np.argsort(costs, kind="stable")[:_CONTENDERS]]
            self.incumbent = int(contenders[self.by_worth(axes[contenders])[0]])
            self._best = self._regression.at(layout.features(np.array([self.incumbent])))
            self._own_cost = float(self.of(self.point[None]).cost[0])

    @property
    def point(self) -> Array:
        """The incumbent's point, or with none the origin."""
        return self._axes.origin if self.incumbent is None else self._axes[self.incumbent]

    def of(self, points: Array) -> Prospects:
        """Judge some points."""
        model, arms = self._models.metric, self._axes.arms_at(points)
        features = self._models.layout.place(points, arms)
        seen = self._regression.at(features)
        lead = seen.mean - self._best.mean[0]
        shared = self._regression.covariance(seen, self._best)[:, 0]
        doubt = np.abs(seen.variance - shared) / np.sqrt(seen.variance + model.noise)
        clean = harmless = 1 - self._models.margins.risk(features)
        if self._axes.anchored:
            slack = seen.mean - self._origin.mean[0] + HARM
            harmless = clean * (1 - chance_below_zero(slack, seen.variance))
        distinct, places = np.unique(arms, return_inverse=True)
        failing = np.zeros(len(distinct)) + self._failures.penalties(distinct, model.now)
        cost = _HARM_PRICE * model.unit * (1 - harmless) + failing[places] - lead - self._own_cost
        scale = _TAIL * doubt + 1e-30
        gain = clean * scale * np.logaddexp(0, lead / scale)
        # One that runs too near a limit to be the incumbent would only show that again.
        gain[(clean < _DOUBTFUL) & np.isin(arms, self._repeated)] = 0
        spread = np.sqrt(np.maximum(seen.variance + self._best.variance[0] - 2 * shared, 0))
        return Prospects(doubt, spread, gain, 1 - harmless, cost, _LEAST * math.sqrt(model.noise))

    def by_worth(self, points: Array) -> Labels:
        """Order the points as configurations to run for good."""
        costs = self.of(points).cost + self._change_price * self._axes.changes(points)
        return np.argsort(costs, kind="stable")

    def leanest(self, points: Array, optimism: float = 0.0) -> Labels:
        """Order the points that are as good as the incumbent, given so many deviations of doubt.

        Those with the fewest changes come first.
        """
        model, seen = self._models.metric, self.of(points)
        tolerance = _TOLERANCE * math.sqrt(model.noise / max(1, model.age / _SETTLED))
        arms, changes = self._axes.arms_at(points), self._axes.changes(points)
        fewer = np.maximum(self._axes.changes(self.point[None]) - changes, 1)
        spare = _SPARE * (self._best.mean[0] - self._origin.mean[0])
        lag = np.clip(spare, tolerance, tolerance * np.sqrt(fewer))
        unproven = _SHOWN * seen.spread * np.isin(arms, self._repeated)
        places = np.flatnonzero(seen.cost - optimism * seen.doubt <= np.maximum(lag, unproven))
        return places[np.lexsort((seen.cost[places], changes[places]))]

    def lean(self) -> int | None:
        """Return the measured arm with the fewest changes, of those as good as the incumbent."""
        return self.incumbent if self.incumbent is None else self.equals()[0]

    def equals(self) -> list[int]:
        """Return the measured arms that are as good as the incumbent, the leanest first."""
        incumbent = self.incumbent or 0
        if not self._axes.anchored:
            return [incumbent]
        return [*self._measured[self.leanest(self._axes[self._measured])].tolist(), incumbent]

    def beats_origin(self, arm: int, deviations: float) -> bool:
        """Say whether an arm is better than the origin by so many deviations."""
        seen = self._regression.at(self._models.layout.features(np.array([arm])))
        shared = self._regression.covariance(seen, self._origin)[0, 0]
        spread = math.sqrt(max(seen.variance[0] + self._origin.variance[0] - 2 * shared, 0))
        costs = self.of(np.array([self._axes.origin, self._axes[arm]])).cost
        return bool(costs[0] - costs[1] > deviations * spread)
