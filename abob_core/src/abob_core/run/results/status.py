"""How a run stands now, for people and for monitoring."""

import time
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Literal, TypeAlias

from abob_core.learn.confirm.gain import Gain
from abob_core.learn.planner import Planner
from abob_core.learn.recommendation import Snapshot
from abob_core.plugin.system_protocols import Metric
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


def status_of(planner: Planner, snapshot: Snapshot, metric: Metric, run_dir: Path) -> Status:
    """Describe a run that is exploring, with nothing applied."""
    best = snapshot.best
    return Status(
        run_dir=run_dir,
        state="exploring",
        reason=None,
        time=time.time(),
        steps=planner.steps,
        applied=None,
        baseline=planner.baseline,
        best=best.config if best else None,
        best_value=best.value if best else None,
        gain=snapshot.ratio,
        confirmed=snapshot.confirmed,
        workload=snapshot.workload,
        outcomes=dict(planner.outcomes),
        metric=metric.name,
        unit=metric.unit,
        knob_units=planner.space.units,
    )
