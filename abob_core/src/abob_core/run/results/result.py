"""What a run came to."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path

from abob_core.learn.confirm.gain import Gain
from abob_core.plugin.learner_protocols import Direction
from abob_core.plugin.system_protocols import Regret
from abob_core.space.datatypes import State
from abob_core.space.values import Config


@dataclass(frozen=True)
class Excluded:
    """A configuration that may not be recommended."""

    config: Config
    reason: str
    value: float | None = None


@dataclass(frozen=True)
class Workload:
    """A kind of work that the context signals showed."""

    signals: Mapping[str, float]
    """Their medians over its latest rounds."""
    rounds: int
    best: Config | None
    gain: float | None
    """An unconfirmed guess at the best's ratio to the baseline. Above 1 is better."""


@dataclass(frozen=True, kw_only=True)
class Result:
    """The outcome of a run. `--json` prints these same fields."""

    run_dir: Path
    steps: int
    """Rounds so far, with baseline rounds and without the closing confirmation."""
    best: Config | None
    """None until a configuration has been measured within the guards."""
    effective: Config | None
    """What the system last made of `best`, if it rounded or clamped it."""
    baseline: Config | None
    gain: Gain | None
    """The best against the baseline, from the closing confirmation or from one on the way."""
    regret: Regret | None
    delivered: Gain | None
    """The whole run, exploration included, against its baseline rounds."""
    metric: str
    direction: Direction
    units: Mapping[str, str]
    best_metrics: Mapping[str, float]
    """Means over the confirmation, or else over the configuration's latest rounds."""
    baseline_metrics: Mapping[str, float]
    outcomes: Mapping[str, int]
    """How many of the steps were ok, breach, refused, missing or discarded."""
    baseline_breaches: int
    changes: int
    """How many changes of workload were detected."""
    adapter: str | None
    algo: str
    seed: int
    finished: bool
    """False if the run is still going, or was interrupted or killed."""
    kept: bool
    """Whether the best configuration was left in place."""
    changed: Mapping[str, float | None] = field(default_factory=dict)
    """The knobs in which `best` differs from the baseline, each with its estimated share of the
    gain, the largest first. None where the learner cannot tell."""
    knob_units: Mapping[str, str] = field(default_factory=dict)
    anytime: bool = False
    """Whether `gain` was confirmed as the run went, and so is a median over pairs."""
    held: int = 0
    """The steps that sat out an incident, or were outside the hours."""
    banned: Sequence[Excluded] = ()
    """The configurations under which the system went down."""
    passed_over: Excluded | None = None
    """The fastest configuration that seems to beat `best`, but may not be recommended."""
    workloads: Sequence[Workload] = ()
    """In a run with context, each workload in the order of its number."""
    restarts: int = 0
    """How often a system was restarted at most, the restore included."""

    @property
    def keep_baseline(self) -> bool:
        """Whether the baseline is within the guards, and is the best or was shown to beat it."""
        beaten = self.gain is not None and self.gain.verdict == "worse"
        same = self.best is not None and self.best == self.baseline
        return same or (beaten and not self.baseline_breaches)

    def as_dict(self) -> State:
        """Return the result as data that JSON can hold."""
        return {**asdict(self), "run_dir": str(self.run_dir)}
