"""Puts each round in the record, with the verdict on its guards and with its workload."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from abob_core.learn.baseline import Baseline
from abob_core.learn.checkpoint import Checkpoint
from abob_core.learn.guards import Guard, verdict
from abob_core.learn.restarts import Restarts
from abob_core.learn.rounds import BASELINE, LONE, Kind, Observation, Record, Role, Round


@dataclass(frozen=True)
class Intake:
    """Every round comes in here, whether it is a step or not. Nobody is blamed for it yet."""

    state: Checkpoint
    record: Record
    baseline: Baseline
    restarts: Restarts
    guards: Sequence[Guard]
    report: Callable[[str, Mapping[str, Any]], None]

    def add(self, kind: Kind, arm: int, role: Role | None, seen: Observation) -> Round:
        """Make a round of what was observed, and return it."""
        host, context, relative = seen.host or LONE, self.state.context, self.baseline.guarded
        # A resumed run checks again, and must still go on as one that was never stopped.
        if keep := kind != "check" or not self.state.asked:
            self.restarts.note(host, arm, seen.outcome)
        if not seen.judged:
            seen = verdict(self.guards, seen, self.baseline.reference(host, arm))
        facts = seen.outcome, seen.value, seen.metrics, seen.detail, seen.effective, seen.told
        new = Round(arm, *facts, host, seen.down, kind, role)
        if keep and seen.value is not None and not (role == "hold" and seen.bad):
            signals = self.record.signals_in(seen.metrics)
            fits = context.place(host, arm, signals, self.report) is not None
            if not fits or (relative and arm != BASELINE and not seen.judged):
                new.finding = "stray"
        new.workload = context.workloads.current(host)
        self.record.add(new, keep)
        if keep:
            context.learn(self.record, relative)
        if keep and relative and arm == BASELINE:
            self._announce_reference(host, new.workload)
        return new

    def _announce_reference(self, host: str, workload: int) -> None:
        """Say so if the guards' reference has moved far since it was last announced."""
        said = self.state.references.setdefault(host, {})
        now = self.baseline.figures(host, workload)
        if now and self.baseline.differ(said.setdefault(workload, now), now):
            self.report("reference", {"host": host or None, "from": said[workload], "to": now})
            said[workload] = now
