"""What the models expect of any point, against a reference arm and against the baseline."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from abob_core import Array, Labels, Mask
from abob_gp import settings
from abob_gp.arms import NEW
from abob_gp.cells import ARM, COUNT, TASK, TIME, VALUE
from abob_gp.constraints import chance_above_zero
from abob_gp.kernel import Inputs
from abob_gp.surrogate import Surrogate


@dataclass(frozen=True)
class Forecast:
    """What is expected of some points. Leads are over a reference, and gains over the baseline."""

    points: Labels
    arms: Labels
    lead: Array
    lead_std: Array
    gain: Array
    gain_std: Array
    revealed: Array
    revealed_by_repeats: Array
    """The standard deviation of what a round, and `settings.REPEATS`, would tell of the lead."""
    clean: Array
    """The chance that a round neither fails nor breaches a guard."""
    risk: Array
    """The price of the harm that a round may do, less that of the reference."""
    changes: Array
    """log(1 + the number of changed knobs), less that of the reference."""
    switch: Array
    """What a change from the reference loses, as by a cold start."""

    def worth(self, change_price: float) -> Array:
        """Return each point's worth as a configuration to keep, less that of the reference."""
        return self.lead - self.risk - change_price * self.changes


class Forecaster:
    """Lasts for one decision about the present workload. It changes no state."""

    def __init__(self, surrogate: Surrogate, pending: Mapping[int, int]) -> None:
        self._surrogate, self._arms = surrogate, surrogate.arms
        model, workload = surrogate.metric, surrogate.workload
        self._task, self.scales = workload.task, model.scales
        self._belief = model.belief(workload.task)
        self._posterior = self._belief.posterior
        if len(busy := np.array(list(pending)[-settings.PENDING :], dtype=np.intp)):
            # A trial under way will lower the variance around it, whatever its result.
            times = np.full(len(busy), float(surrogate.now))
            inputs = model.inputs(busy, np.full(len(busy), workload.task), times)
            counts = np.array([pending[arm] for arm in busy.tolist()], dtype=float)
            self._posterior = self._posterior.extended(inputs, None, counts)
        kernel = self._posterior.kernel
        self.noise = kernel.noise / surrogate.inertia.information
        settled = max(1, workload.age / settings.SETTLED)
        self.std = math.sqrt((self.noise + kernel.drift) / settled)
        """The standard deviation of a round, as far as prices go. It falls in a long run."""

    @cached_property
    def _fitted(self) -> tuple[Labels, Labels, Array]:
        """Return the task, the arm and the posterior mean of each cell that is in view."""
        belief, cells = self._belief, self._belief.cells
        tasks, arms = cells[:, TASK].astype(np.intp), cells[:, ARM].astype(np.intp)
        errors = belief.posterior.kernel.noise / cells[:, COUNT] * belief.posterior.coefficients()
        fitted = belief.levels.modelled(cells[:, VALUE], tasks) - errors
        if (mixed := (model := self._surrogate.metric).mixed(cells)).any():
            alone = model.inputs(arms[mixed], tasks[mixed], cells[mixed, TIME])
            fitted[mixed] = belief.posterior.predict(alone).mean
        return tasks, arms, fitted

    def best_known(self, allowed: Mask | None, anywhere: bool = False) -> Labels:
        """Return the allowed arms that were measured, roughly the fastest first.

        They are those of the present task, or with `anywhere` of every task that is in view.
        """
        tasks, arms, fitted = self._fitted
        kept = ((tasks == self._task) | anywhere) & (True if allowed is None else allowed[arms])
        ranked = arms[kept][np.argsort(-fitted[kept], kind="stable")]
        return np.array(list(dict.fromkeys(ranked.tolist())), dtype=np.intp)

    def rounds(self, arms: Labels) -> Array:
        """Return how many rounds of each arm are in view, under the present task."""
        tasks, own, _ = self._fitted
        counts = self._belief.cells[:, COUNT] * (tasks == self._task)
        return np.bincount(own, counts, arms.max() + 1)[arms].astype(float)

    def sampling_std(self, arms: Labels, reference: int) -> Array:
        """Return how far noise and drift could move each arm's mean round from the reference's."""
        shares = 1 / (self.rounds(np.append(arms, reference)) + 1e-300)
        variance = self.noise * (shares[:-1] + shares[-1]) + 2 * self._posterior.kernel.drift
        std: Array = np.sqrt(variance)
        return std

    def forecast(self, points: Labels, arms: Labels, reference: int | None) -> Forecast:
        """Compare some points with a reference arm, or with none, with the origin."""
        surrogate, encoding, baseline = self._surrogate, self._arms.encoding, self._arms.baseline
        start = encoding.origin if reference is None else self._arms.points[reference]
        both = np.concatenate([start[None], encoding.origin[None], points])
        ids = np.append([NEW if own is None else own for own in (reference, baseline)], arms)
        when = np.array([self._task]), np.array([float(surrogate.now + 1)])
        inputs = Inputs(ids, *encoding.features(both), *when)
        mean, variance, covariance = self._posterior.predict(inputs, references=2)
        apart = np.maximum(variance + variance[:2, None] - 2 * covariance, 0)
        lead, gain = mean - mean[:2, None]
        clean = surrogate.constraints.chance(inputs, surrogate.constraint_task)
        slow = chance_above_zero(math.log(settings.HARM) - gain, apart[1]) * encoding.anchored
        # Where much is to be gained, a breach is more tempting, so its price grows with the unit.
        harm = (1 - clean) * self.scales.unit + clean * slow * self.scales.scale
        risk = settings.HARM_PRICE * (harm - harm[0])
        changes, stds = np.log1p(encoding.changes(both)), np.sqrt(apart)
        switch, moved = np.zeros(len(both)), both != start
        for knobs, cost in surrogate.inertia.costs:
            switch += cost * moved[:, list(knobs)].any(axis=1)
        noises = self.noise / np.array([[1], [settings.REPEATS]])
        revealed = np.abs(variance - covariance[0]) / np.sqrt(variance + noises)
        columns = lead, stds[0], gain, stds[1], *revealed, clean, risk, changes - changes[0], switch
        return Forecast(points, arms, *(column[2:] for column in columns))

    def of_arms(self, arms: Labels, reference: int | None) -> Forecast:
        """Like `forecast`, for points that are arms."""
        return self.forecast(self._arms.points[arms], arms, reference)
