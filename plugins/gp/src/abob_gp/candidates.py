"""The points that are given to the acquisition, from a fixed list or from an open space."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from abob_core import Labels, Mask
from abob_gp import settings
from abob_gp.arms import NEW, OpenArms
from abob_gp.attribution import pruned
from abob_gp.forecast import Forecaster
from abob_gp.mutations import Mutations
from abob_gp.surrogate import Surrogate
from abob_gp.trust_region import TrustRegion


class Batch(NamedTuple):
    """Some points, and the arm that each is, or `NEW`."""

    points: Labels
    arms: Labels

    def take(self, rows: Labels | Mask) -> "Batch":
        """Return some of them."""
        return Batch(self.points[rows], self.arms[rows])

    def joined(self, other: "Batch") -> "Batch":
        """Return these, and then the others."""
        return Batch(np.vstack([self.points, other.points]), np.append(self.arms, other.arms))


@dataclass(frozen=True)
class Candidates:
    """Lasts for one decision. No batch has the incumbent or a barred arm in it.

    A tempting arm that may not run would otherwise crowd out all the others.
    """

    surrogate: Surrogate
    region: TrustRegion | None
    """None for a fixed list."""
    pending: Mapping[int, int]
    allowed: Mask | None
    rng: np.random.Generator

    @cached_property
    def _free(self) -> Mask:
        """The arms that a trial may take. One that has never run is not given to two hosts."""
        surrogate, allowed = self.surrogate, self.allowed
        free = np.ones(len(surrogate.arms.points), bool) if allowed is None else allowed.copy()
        for arm in self.pending:
            free[arm] &= surrogate.metric.rounds(surrogate.workload.task, arm) > 0
        return free

    @cached_property
    def _open(self) -> tuple[OpenArms, TrustRegion] | None:
        """The space and its trust region, if this decision may add an arm."""
        arms, region = self.surrogate.arms, self.region
        return (
            (arms, region) if isinstance(arms, OpenArms) and arms.domain.open and region else None
        )

    @cached_property
    def _mutations(self) -> Mutations | None:
        """What makes new points, unless the workload has had its ration of them."""
        workload = self.surrogate.workload
        age = workload.age + sum(self.pending.values())
        if self._open is None or workload.added > settings.RATION * math.sqrt(age):
            return None
        arms, region = self._open
        incumbent = workload.incumbent
        start = arms.encoding.origin if incumbent is None else arms.points[incumbent]
        return Mutations(arms.encoding, start, region.around(start), self.rng)

    def known(self, view: Forecaster, most: int) -> Batch:
        """Return the fastest measured arms, under any task."""
        return self._of_arms(view.best_known(self._free, anywhere=True)[:most])

    def near(self, view: Forecaster, parents: Labels) -> Batch:
        """Return a batch around the incumbent, or around `parents` if there are any."""
        if self._open and self._mutations:
            return self._of_points(self._open[0], self._mutations.batch(parents))
        # An open space's first arms lie anywhere, and not within the trust region.
        among = view.best_known(self._free, True) if self._open else np.flatnonzero(self._free)
        points, incumbent = self.surrogate.arms.points, self.surrogate.workload.incumbent
        if incumbent is not None:
            parents = np.vstack([points[incumbent], parents[:2]])
        return self._of_arms(_shortlist(points, among, parents, self.rng))

    def simpler(self, view: Forecaster, arm: int) -> Batch:
        """Return an arm with some of its changes undone. Only the user's step limits apply."""
        if self._open is None:
            return self._of_arms(np.zeros(0, dtype=np.intp))
        arms, region = self._open
        start = arms.points[arm]
        steps = Mutations(arms.encoding, start, region.step_limits(start), self.rng)
        return self._of_points(arms, steps.bounded(pruned(view, arms.encoding.origin, start)))

    def _of_arms(self, arms: Labels) -> Batch:
        return self._triable(Batch(self.surrogate.arms.points[arms], arms))

    def _of_points(self, arms: OpenArms, points: Labels) -> Batch:
        return self._triable(Batch(lawful := arms.lawful(points), arms.find(lawful)))

    def _triable(self, batch: Batch) -> Batch:
        free = (batch.arms == NEW) | self._free[batch.arms]
        return batch.take(free & (batch.arms != self.surrogate.workload.incumbent))

    def first(self, batch: Batch) -> int | None:
        """Return the arm of the first point that the run accepts, and make it if need be."""
        arms = self.surrogate.arms
        for point, known in zip(
            batch.points[: settings.PARENTS], batch.arms.tolist(), strict=False
        ):
            if known != NEW or not isinstance(arms, OpenArms):
                return int(known)
            if (arm := arms.domain.add(arms.decode(point))) is not None and self.allows(arm):
                self.surrogate.workload.added += 1
                return arm
        return None

    def allows(self, arm: int) -> bool:
        """Say whether an arm may run. One that this decision has made may."""
        return self.allowed is None or arm >= len(self.allowed) or bool(self.allowed[arm])

    def any_arm(self) -> int:
        """With nothing to go on, return the baseline, or else one of the least busy arms."""
        if (baseline := self.surrogate.arms.baseline) is not None and self.allows(baseline):
            return baseline
        busy = np.zeros(len(self._free))
        if self.allowed is not None:
            busy[~self.allowed] = np.inf
        busy[list(self.pending)] += list(self.pending.values())
        return int(self.rng.choice(np.flatnonzero(busy == busy.min())))


def _shortlist(points: Labels, among: Labels, parents: Labels, rng: np.random.Generator) -> Labels:
    """Return the arms `among`, or of too many, some at random and those near `parents`."""
    if len(among) <= settings.LISTED:
        return among
    if not len(parents):
        return rng.choice(among, settings.LISTED, replace=False)
    pool = among if len(among) <= settings.POOL else rng.choice(among, settings.POOL)
    own = points[pool]
    gaps = (np.sqrt(np.abs(own - parent)).sum(axis=1) for parent in parents)
    distances = np.min(list(gaps), axis=0) + rng.random(len(pool))
    near = pool[np.argpartition(distances, settings.LISTED // 2)[: settings.LISTED // 2]]
    return np.unique(np.append(near, rng.choice(among, settings.LISTED // 2)))
