"""Decides a round: a check, a trial that pays, a simpler configuration, or the incumbent."""

import math
from collections.abc import Callable, Mapping
from functools import cached_property

import numpy as np

from abob_core import Labels, Mask
from abob_gp import settings
from abob_gp.acquisition import ranked
from abob_gp.arms import NEW, OpenArms
from abob_gp.candidates import Mutations, listed
from abob_gp.coverage import Coverage
from abob_gp.forecast import Forecaster
from abob_gp.recommendation import best, path, recommended
from abob_gp.surrogate import Surrogate
from abob_gp.trust_region import TrustRegion

_Batch = tuple[Labels, Labels]
"""Some points, and the arm that each is, or `NEW`."""


class Search:
    """Lasts for one decision about the present workload."""

    def __init__(
        self,
        surrogate: Surrogate,
        region: TrustRegion | None,
        pending: Mapping[int, int],
        allowed: Mask | None,
        rng: np.random.Generator,
    ) -> None:
        self._surrogate, self._workload, self._arms = surrogate, surrogate.workload, surrogate.arms
        self._region, self._pending, self._allowed, self._rng = region, pending, allowed, rng

    @cached_property
    def _view(self) -> Forecaster:
        return Forecaster(self._surrogate, self._pending)

    @cached_property
    def _coverage(self) -> Coverage:
        return Coverage(self._surrogate, self._pending)

    @cached_property
    def _free(self) -> Mask:
        """The arms that a trial may take. One that has never run is not given to two hosts."""
        allowed = self._allowed
        free = np.ones(len(self._arms.points), dtype=bool) if allowed is None else allowed.copy()
        for arm in self._pending:
            free[arm] &= self._surrogate.metric.rounds(self._workload.task, arm) > 0
        return free

    def choose(self) -> int:
        """Return the arm to run."""
        workload, horizon = self._workload, self._horizon()
        while workload.checks:
            if self._is_allowed(arm := workload.checks.pop()):
                return arm
        workload.calm += 1
        resting = horizon and workload.calm > settings.CALM and workload.calm % settings.CALM
        if resting and workload.incumbent is not None and self._is_allowed(workload.incumbent):
            return workload.incumbent
        price = self._view.change_price(final=not horizon)
        incumbent = workload.incumbent = best(self._view, self._allowed, price, workload.incumbent)
        due = incumbent is None or (horizon and workload.excursion < settings.EXCURSION)
        if due and (trial := self._trial(horizon, price)) is not None:
            workload.excursion, workload.calm = workload.excursion + 1, 0
            return trial
        workload.excursion = 0
        if incumbent is None:
            return self._any_arm()
        if horizon and workload.calm**2 > settings.WATCH**2 * (1 + workload.age / settings.SETTLED):
            workload.calm = 0
            return self._sentinel(incumbent)
        return incumbent if (simpler := self._simpler(incumbent)) is None else simpler

    def _sentinel(self, incumbent: int) -> int:
        """Return a known arm to measure again, for a change that leaves the incumbent as it was.

        It is the one whose lead is least sure, for what a round of it costs.
        """
        seen = self._view.of_arms(self._view.best_known(self._allowed, 0.0), incumbent)
        costs = np.maximum(seen.risk - seen.lead, 0) + self._view.scales.scale
        return int(seen.arms[(seen.lead_std / costs).argmax()])

    def _horizon(self) -> float:
        """Return for how many rounds a gain would last. That is 0 as a run closes."""
        horizon = settings.HORIZON + self._workload.age
        left = self._arms.domain.remaining if isinstance(self._arms, OpenArms) else None
        if left is None:
            return horizon
        # A workload that is new near the end still gets half of its rounds to search.
        closing = settings.CLOSING * (self._surrogate.now + left), (self._workload.age + left) / 2
        return min(horizon, max(0.0, left - min(closing)))

    def _trial(self, horizon: float, price: float) -> int | None:
        """Return the arm whose trial pays best, or with no incumbent the most promising one."""
        view, incumbent, price = self._view, self._workload.incumbent, settings.TRIAL_SHARE * price
        propose = self._proposer()
        # What was good under another task, or was hardly measured, gets its chance too.
        arms = view.best_known(self._free, price, anywhere=True)[: 2 * settings.PARENTS]
        points, parents = self._arms.points[arms], self._arms.points[:0]
        for _ in range(settings.GENERATIONS):
            new = propose(parents)
            points, arms = self._triable(np.vstack([points, new[0]]), np.append(arms, new[1]))
            seen = view.forecast(points, arms, incumbent)
            order, pays = ranked(seen, view, self._coverage, horizon, price)
            order, pays = order[: settings.PARENTS], pays[: settings.PARENTS]
            parents = points = points[order]
            arms = arms[order]
            if len(new[1]) >= self._arms.size:
                break
        wanted = pays | (incumbent is None)
        return self._first(points[wanted], arms[wanted])

    def _proposer(self) -> Callable[[Labels], _Batch]:
        """Return what makes a batch of candidates from the best ones so far."""
        arms, workload = self._arms, self._workload
        age = workload.age + sum(self._pending.values())
        within = workload.added <= settings.RATION * math.sqrt(age)
        if isinstance(arms, OpenArms) and self._region and arms.domain.open and within:
            incumbent = workload.incumbent
            start = arms.encoding.origin if incumbent is None else arms.points[incumbent]
            mutations = Mutations(arms.encoding, start, self._region.around(start), self._rng)
            return lambda parents: self._placed(arms, mutations.batch(parents))
        among = np.flatnonzero(self._free)
        if isinstance(arms, OpenArms) and arms.domain.open:
            # The space's first arms lie anywhere, and not within the trust region.
            among = self._view.best_known(self._free, 0.0, anywhere=True)

        def propose(parents: Labels) -> _Batch:
            if workload.incumbent is not None:
                parents = np.vstack([arms.points[workload.incumbent], parents[:2]])
            chosen = listed(arms.points, among, parents, self._rng)
            return arms.points[chosen], chosen

        return propose

    def _simpler(self, incumbent: int) -> int | None:
        """Return an arm with fewer changes that may be as good, or else the leanest good arm."""
        arms, view, origin = self._arms, self._view, self._arms.encoding.origin
        if not (isinstance(arms, OpenArms) and self._region and arms.encoding.anchored):
            return None
        price = view.change_price(final=True)
        lean = recommended(view, self._allowed, arms.baseline)
        if unproven := lean in (None, arms.baseline):
            lean = best(view, self._allowed, price)
        start = arms.points[incumbent if lean is None else lean]
        if not arms.domain.open or not len(knobs := np.flatnonzero(start != origin)):
            return lean
        singles = np.where(knobs[:, None] == np.arange(len(start)), origin, start)
        idlest = np.argsort(-view.forecast(singles, arms.find(singles), lean).worth(price))
        undone = np.vstack([singles, path(start, origin, knobs[idlest])[2:]])
        # The baseline is worth a round only while the gain is in doubt.
        undone = undone[(undone != origin).any(axis=1) | unproven]
        steps = Mutations(arms.encoding, start, self._region.step_limits(start), self._rng)
        points, ids = self._triable(*self._placed(arms, steps.bounded(undone)))
        seen = view.forecast(points, ids, lean)
        horizon = settings.PRUNING_HORIZON
        order, pays = ranked(seen, view, self._coverage, horizon, price, with_novelty=False)
        found = self._first(points[order[pays]], ids[order[pays]])
        return lean if found is None else found

    @staticmethod
    def _placed(arms: OpenArms, points: Labels) -> _Batch:
        lawful = arms.lawful(points)
        return lawful, arms.find(lawful)

    def _triable(self, points: Labels, arms: Labels) -> _Batch:
        """Drop the incumbent, and barred arms. A tempting one would crowd out all the others."""
        kept = ((arms == NEW) | self._free[arms]) & (arms != self._workload.incumbent)
        return points[kept], arms[kept]

    def _first(self, points: Labels, ids: Labels) -> int | None:
        """Return the arm of the first point that the run accepts, and make it if need be."""
        arms = self._arms
        for point, known in zip(points[: settings.PARENTS], ids.tolist(), strict=False):
            if known != NEW or not isinstance(arms, OpenArms):
                return int(known)
            arm = arms.domain.add(arms.decode(point))
            if arm is not None and self._is_allowed(arm):
                self._workload.added += 1
                return arm
        return None

    def _is_allowed(self, arm: int) -> bool:
        return self._allowed is None or arm >= len(self._allowed) or bool(self._allowed[arm])

    def _any_arm(self) -> int:
        """With nothing to go on, take the baseline, or else one of the least busy arms."""
        if (baseline := self._arms.baseline) is not None and self._is_allowed(baseline):
            return baseline
        busy = np.zeros(len(self._free))
        if self._allowed is not None:
            busy[~self._allowed] = np.inf
        busy[list(self._pending)] += list(self._pending.values())
        return int(self._rng.choice(np.flatnonzero(busy == busy.min())))
