"""All that is learnt from the rounds: the metric, the constraints, and changes of workload."""

import math
from collections.abc import Sequence
from dataclasses import asdict

import numpy as np

from abob_core import BanditContext, Feedback, State
from abob_gp import settings
from abob_gp.arms import Arms
from abob_gp.cells import ARM, SQUARES, TASK, TIME, VALUE, table
from abob_gp.changes import Detector, Reading
from abob_gp.constraints import Constraints
from abob_gp.model import Model
from abob_gp.surprises import surprise_of, witness
from abob_gp.warp import Warp
from abob_gp.workload import Workload

_EARLIER_RUN = settings.TASKS - 1
"""The constraints' task for earlier runs. Their other tasks are the workloads' numbers."""


def _measured(feedback: Feedback) -> float | None:
    """Return a round's metric, even if it breached a guard.

    A failure has none. As a low value, it would hide a gain on the way to it.
    """
    return feedback.breached if feedback.value is None else feedback.value


class Surrogate:
    """Its methods are about the workload whose number is `present`."""

    def __init__(self, context: BanditContext, arms: Arms) -> None:
        self.arms, self._report = arms, context.report
        self.metric, self.constraints = Model(arms), Constraints(arms)
        self._warp = Warp(1.0 if context.direction == "maximize" else -1.0)
        self.workloads: dict[int, Workload] = {}
        self.present = self.now = 0
        nearest = [] if context.baseline is None else [context.baseline]
        # The baseline runs twice: once for its level, and once for the noise.
        self._opening = nearest if arms.baseline is None else [arms.baseline] * 2

    @property
    def workload(self) -> Workload:
        """The present workload, which is made when it is first needed."""
        if self.present not in self.workloads:
            checks = self._opening[: 1 if self.now else None]
            self.workloads[self.present] = Workload(task := self._free_task(), checks=checks)
            self.metric.refresh(task, self.now, fit=False)
        return self.workloads[self.present]

    @property
    def constraint_task(self) -> int:
        """The present workload's task in the constraints' models."""
        return self.present % _EARLIER_RUN

    def _free_task(self) -> int:
        """Return a task with no cells. If need be, the one unused for longest is forgotten."""
        cells, last = self.metric.cells, np.full(settings.TASKS, -math.inf)
        np.maximum.at(last, cells[:, TASK].astype(np.intp), cells[:, TIME])
        busy = np.isin(np.arange(settings.TASKS), [own.task for own in self.workloads.values()])
        task = int(np.lexsort((last, busy))[0])
        self.workloads = {n: own for n, own in self.workloads.items() if own.task != task}
        self.metric.cells = cells[cells[:, TASK] != task]
        return task

    def learn(self, arm: int, ticket: int, feedback: Feedback) -> None:
        """Take in a round. Its metric is dropped if it was asked for before the last change."""
        workload, value = self.workload, _measured(feedback)
        self.now, workload.age = self.now + 1, workload.age + 1
        workload.calm *= feedback.value is not None
        if arm in workload.checks:
            workload.checks.remove(arm)
        self.constraints.add(self.constraint_task, arm, self.now, feedback)
        if value is not None and ticket >= workload.first_ticket:
            self._widen_warp([value])
            self._take(workload, arm, ticket, self._warp(value))

    def _take(self, workload: Workload, arm: int, ticket: int, value: float) -> None:
        """Add a value to the model, unless it is an outlier or shows a change of workload."""
        model, task, detector = self.metric, workload.task, workload.detector
        surprise, clipped = surprise_of(model, workload, arm, value, self.now)
        odd, rounds = abs(surprise) > settings.CLIP, model.rounds(task, arm)
        # An arm that looked good once may owe that to an outlier. Its new round replaces the old.
        doubted = rounds == 1 and surprise < -settings.CLIP
        known = bool(rounds and not doubted)
        detector.add(Reading(self.now, ticket, arm, value, surprise, known))
        model.grain = detector.grain
        if odd:
            workload.checks = [arm] if known else witness(model, task) + [arm] * bool(rounds)
        if known and (readings := detector.change()):
            self._split(workload, readings)
        elif doubted:
            others = model.cells[(model.cells[:, ARM] != arm) | (model.cells[:, TASK] != task)]
            cells = np.vstack([others, [task, arm, self.now, 1, value, 0]])
            model.replace(cells, task, self.now, fit=False)
        else:
            # A new arm may well be far better than expected. If so it runs again, and shows it.
            taken = clipped if odd and (known or surprise < 0) else value
            model.add(task, arm, self.now, taken, may_fit=not detector.is_alert)

    def _split(self, old: Workload, readings: Sequence[Reading]) -> None:
        """Start a new task with the readings since a change."""
        task, first = self._free_task(), min(reading.ticket for reading in readings)
        checks = [] if self.arms.baseline is None else [self.arms.baseline]
        self.workloads[self.present] = Workload(task, first, old.detector, checks, len(readings))
        cells = self.metric.cells
        cells = cells[(cells[:, TASK] != old.task) | (cells[:, TIME] < readings[0].time)]
        new = table([[task, own.arm, own.time, 1, own.value, 0] for own in readings])
        self.metric.replace(np.vstack([cells, new]), task, self.now)
        self._report("change", {"rounds_ago": len(readings)})

    def _widen_warp(self, values: Sequence[float]) -> None:
        """Make the warp take these values, and move all that was measured to its new scale."""
        old, cells = self._warp, self.metric.cells.copy()
        self._warp, cells[:, VALUE] = old.widened(values, cells[:, VALUE])
        if self._warp != old and len(cells):
            cells[:, SQUARES] = 0
            for workload in self.workloads.values():
                workload.detector = Detector()
            self.metric.replace(cells, self.workload.task, self.now)

    def recall(self, rounds: Sequence[tuple[int, Feedback]]) -> None:
        """Take in an earlier run, as a task of its own."""
        self.constraints.recall(_EARLIER_RUN, rounds, self.now)
        known = [(arm, value) for arm, own in rounds if (value := _measured(own)) is not None]
        self._widen_warp([value for _, value in known])
        task, start = self._free_task(), self.now - len(known)
        rows = [[task, arm, at, 1, self._warp(v), 0] for at, (arm, v) in enumerate(known, start)]
        self.metric.replace(np.vstack([self.metric.cells, table(rows)]), task, self.now)
        # One fit takes only a few steps, and there is much to go on.
        self.metric.refresh(task, self.now, fit=True)

    def rejudge(self, rounds: Sequence[tuple[int, Feedback]]) -> None:
        """Forget all breaches and failures, and go by these rounds."""
        self.constraints = Constraints(self.arms)
        self.constraints.recall(self.constraint_task, rounds, self.now)

    def state(self) -> State:
        """Return all that was learnt."""
        return {
            "metric": self.metric.state(),
            "constraints": self.constraints.state(),
            "warp": asdict(self._warp),
            "workloads": [[number, own.state()] for number, own in self.workloads.items()],
            "now": self.now,
        }

    def load(self, state: State) -> None:
        """Go on from `state`."""
        self.metric.load(state["metric"])
        self.constraints.load(state["constraints"])
        self._warp, self.now = Warp(**state["warp"]), state["now"]
        self.workloads = {number: Workload.from_state(own) for number, own in state["workloads"]}
