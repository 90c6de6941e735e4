"""All that is learnt from the rounds: the metric, the constraints, and changes of workload."""

import math
from collections.abc import Sequence
from dataclasses import asdict

import numpy as np

from abob_core import BanditContext, Feedback, Inertia, State
from abob_gp import settings
from abob_gp.arms import Arms
from abob_gp.cells import SQUARES, TASK, TIME, VALUE, table
from abob_gp.changes import Detector, Reading
from abob_gp.constraints import Constraints
from abob_gp.model import Model
from abob_gp.surprises import surprise_of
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
        self.inertia = Inertia()
        self.start = context.baseline if arms.baseline is None else arms.baseline
        """The baseline's arm, or in a list the nearest to it."""

    @property
    def workload(self) -> Workload:
        """The present workload, which is made when it is first needed."""
        if self.present not in self.workloads:
            self.workloads[self.present] = Workload(task := self._free_task())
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

    def begin(self, arm: int) -> None:
        """Note that a round has been asked for."""
        self.workload.begun |= arm == self.start

    def learn(self, arm: int, ticket: int, feedback: Feedback) -> None:
        """Take in a round. Its metric is dropped if it was asked for before the last change."""
        workload, value = self.workload, _measured(feedback)
        self.now, workload.age = self.now + 1, workload.age + 1
        workload.calm *= feedback.value is not None
        self.constraints.add(self.constraint_task, arm, self.now, feedback)
        if value is not None and ticket >= workload.first_ticket:
            self._widen_warp([value])
            if feedback.carried_over:
                self.metric.mixtures[self.now] = feedback.carried_over
            if feedback.settled:
                self._take(workload, arm, ticket, self._warp(value))
            else:
                # An error in the estimate of the memory would pass for a change of workload.
                self.metric.add(workload.task, arm, self.now, self._warp(value))

    def _take(self, workload: Workload, arm: int, ticket: int, value: float) -> None:
        """Add a value to the model, unless it is an outlier or shows a change of workload."""
        model, task, detector = self.metric, workload.task, workload.detector
        surprise = surprise_of(model, workload, arm, value, self.now)
        rounds = model.rounds(task, arm)
        detector.add(Reading(self.now, ticket, arm, value, surprise.size, known=rounds > 0))
        model.grain, workload.surprised = detector.grain, abs(surprise.size) > settings.CLIP
        if rounds and (readings := detector.change()):
            self._split(workload, readings)
            return
        # A new arm may be far from what was expected. But of two rounds that disagree, one is an
        # outlier: the higher one, or the new one if there have been several.
        if rounds == 1 and surprise.step < -settings.CLIP:
            model.forget(task, arm, self.now)
        elif rounds and workload.surprised:
            value = surprise.clipped
        model.add(task, arm, self.now, value, may_fit=not detector.is_alert)

    def _split(self, old: Workload, readings: Sequence[Reading]) -> None:
        """Start a new task with the readings since a change."""
        task, first = self._free_task(), min(reading.ticket for reading in readings)
        begun = self.arms.baseline is None
        self.workloads[self.present] = Workload(task, first, old.detector, begun, len(readings))
        cells = self.metric.cells
        cells = cells[(cells[:, TASK] != old.task) | (cells[:, TIME] < readings[0].time)]
        new = table((task, own.arm, own.time, own.value) for own in readings)
        self.metric.replace(np.vstack([cells, new]), task, self.now)
        self._report("change", {"rounds_ago": len(readings)})

    def _widen_warp(self, values: Sequence[float]) -> None:
        """Make the warp take these values, and move all that was measured to its new scale."""
        old, cells = self._warp, self.metric.cells.copy()
        self._warp, cells[:, VALUE] = old.widened(values, cells[:, VALUE])
        if self._warp != old and len(cells):
            cells[:, SQUARES:] = 0
            for workload in self.workloads.values():
                workload.detector = Detector()
            self.metric.replace(cells, self.workload.task, self.now)

    def recall(self, rounds: Sequence[tuple[int, Feedback]]) -> None:
        """Take in an earlier run, as a task of its own."""
        self.constraints.recall(_EARLIER_RUN, rounds, self.now)
        known = [(arm, value) for arm, own in rounds if (value := _measured(own)) is not None]
        self._widen_warp([value for _, value in known])
        task, start = self._free_task(), self.now - len(known)
        rows = [(task, arm, at, self._warp(v)) for at, (arm, v) in enumerate(known, start)]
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
