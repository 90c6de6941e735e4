"""How a run stands now, for people and for monitoring."""

import os
import time
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Literal, TypeAlias

from abob_core.learn.confirm.gain import Gain
from abob_core.learn.planner import Planner
from abob_core.learn.trials import Estimate
from abob_core.plugin.registry import Registry, load_registry
from abob_core.plugin.system_protocols import Metric
from abob_core.run.session.catching_up import load_planner
from abob_core.runlog.reader import RunLog
from abob_core.runlog.schema import reading
from abob_core.runlog.writer import is_running
from abob_core.safety.restore import may_be_stranded
from abob_core.space.datatypes import State
from abob_core.space.values import Config

Phase: TypeAlias = Literal["exploring", "holding", "confirming", "stopped", "finished"]
OFF_HOURS = "it is outside the hours for exploring"


@dataclass(frozen=True, kw_only=True)
class Status:
    """`abob status --json` prints these same fields."""

    run_dir: Path
    state: Phase
    reason: str | None
    """Why it holds, or what stopped it."""
    time: float
    """When this was written, as Unix time."""
    steps: int
    applied: Config | None
    """What the system has now. None if that is not known, and in a fleet."""
    hosts: Mapping[str, Config] = field(default_factory=dict)
    """In a fleet, what each host that is in a round has."""
    baseline: Config | None
    best: Config | None
    best_value: float | None
    gain: float | None
    """The best's ratio to the baseline, where above 1 is better: as confirmed, or else a guess."""
    confirmed: Gain | None
    """What a confirmation of `best` has shown."""
    workload: int | None
    outcomes: Mapping[str, int]
    metric: str
    unit: str
    knob_units: Mapping[str, str]

    def as_dict(self) -> State:
        """Return the status as data that JSON can hold."""
        return {**asdict(self), "run_dir": str(self.run_dir)}


def standing(planner: Planner, closing: Gain | None = None) -> tuple[Estimate | None, Gain | None]:
    """Return what to recommend now, with what is proven of it. `closing` is a last confirmation.

    Without one, an arm that was confirmed on the way comes before one that only seems better.
    """
    tuner = planner.tuner
    if closing is None and (proof := planner.confirmed(tuner.context.latest)):
        value = tuner.mean(proof[0], tuner.context.latest)
        if value is not None:
            return Estimate(tuner.space[proof[0]], proof[0], value, 0), proof[1]
    return planner.best(), closing


def guessed_gain(planner: Planner, best: Estimate | None, workload: int) -> float | None:
    """Return the ratio of an arm's recent metric to the baseline's, where above 1 is better."""
    usual = planner.tally.baseline(workload)
    if best is None or usual is None or min(usual, best.value) <= 0:
        return None
    ratio = 1.0 if best.config == planner.baseline else best.value / usual
    return ratio if planner.tuner.setup["direction"] == "maximize" else 1 / ratio


def status_of(
    planner: Planner,
    metric: Metric,
    run_dir: Path,
    best: Estimate | None,
    confirmed: Gain | None,
) -> Status:
    """Describe a run that is exploring, with nothing applied."""
    workload = planner.tuner.context.latest
    gain = confirmed.ratio if confirmed else guessed_gain(planner, best, workload)
    return Status(
        run_dir=run_dir,
        state="exploring",
        reason=None,
        time=time.time(),
        steps=planner.steps,
        applied=None,
        baseline=planner.baseline,
        best=best.config if best else None,
        best_value=planner.tuner.context.now(best.value) if best else None,
        gain=gain,
        confirmed=confirmed,
        workload=workload if planner.policy.signals else None,
        outcomes=dict(planner.tally.outcomes),
        metric=metric.name,
        unit=metric.unit,
        knob_units=planner.tuner.space.units,
    )


def read_status(run_dir: str | os.PathLike[str], *, registry: Registry | None = None) -> Status:
    """Return how a run stands. It takes no longer for a long run than for a short one."""
    running = is_running(Path(run_dir))
    with RunLog(run_dir, check=False) as log, reading(log.folder):
        status = _stored(log, registry)
        if status.state in ("stopped", "finished") or log.fact("asked_at", required=False):
            left = status.state != "finished" and may_be_stranded(log.folder)
            return replace(status, applied=None) if left else status
        in_force = {trial.host: trial.config for trial in log.in_force()}
        applied = in_force.pop(None, status.applied)
        if running:
            hosts = {str(host): config for host, config in in_force.items()}
            return replace(status, applied=applied, hosts=hosts)
        if log.job["adapter"] is None or may_be_stranded(log.folder):
            reason = "it was killed, and its knobs may still be set"
            return replace(status, state="stopped", reason=reason, applied=applied)
        return replace(status, state="stopped", reason="it was killed", applied=status.baseline)


def _stored(log: RunLog, registry: Registry | None) -> Status:
    if stored := log.fact("status", required=False):
        confirmed = stored["confirmed"] and Gain(**stored["confirmed"])
        return Status(**{**stored, "run_dir": log.folder, "confirmed": confirmed})
    planner = load_planner(log, registry or load_registry())
    ending = log.fact("conclusion", required=False) or {}
    ending = ending if ending.get("steps") == planner.steps else {}
    gain = Gain(**ending["gain"]) if ending.get("gain") else None
    status = status_of(planner, log.metrics[0], log.folder, *standing(planner, gain))
    applied = status.best if ending.get("kept") else status.baseline
    state: Phase = "finished" if ending.get("finished") else "stopped"
    return replace(status, state=state, applied=applied, outcomes=log.outcomes())
