"""A run that is open for writing: the planner, the log that records it, and its budget."""

import contextlib
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from importlib import metadata
from pathlib import Path
from typing import Any, Self

import numpy as np

from abob_core.errors import AbobError
from abob_core.job.job import Job
from abob_core.learn.observation import BASELINE, CHECK, Observation
from abob_core.learn.planner import Planner
from abob_core.learn.trials import Estimate, Trial
from abob_core.plugin.registry import Registry
from abob_core.plugin.system_protocols import Metric
from abob_core.run.budget import Budget
from abob_core.run.planner_setup import load_planner, new_planner
from abob_core.run.round_warnings import RoundWarnings
from abob_core.runlog.reader import RunLog
from abob_core.runlog.schema import Kind, encode, reading
from abob_core.runlog.writer import RunWriter, new_run_dir
from abob_core.space.datatypes import State
from abob_core.space.knobs import knob_state
from abob_core.space.space import Space
from abob_core.space.values import Config

_CHECKPOINT_SECONDS = 2.0
_CHECKPOINT_COST = 0.02
"""The most of a run's time that checkpoints may take."""
_SIMULATED_BATCH = 4096
_PROGRESS_SECONDS = 0.25


@dataclass(frozen=True)
class Progress:
    """How a run stands, for a display."""

    run_dir: Path
    confirming: bool
    steps: int
    elapsed: float
    fraction: float | None
    """How much of the budget is used, if there is one."""
    metric: Metric
    best: Estimate | None
    changes: int
    """How many changes of workload have been detected."""
    baseline: Config | None = None
    knob_units: Mapping[str, str] = field(default_factory=dict)


class TooManyFailures(AbobError):
    """A host has had `max_failures` bad rounds in a row. The last of them is in the log."""

    def __init__(self, streak: str, run_dir: Path) -> None:
        super().__init__(
            f"stopped after {streak}. If the system is at fault, mend it and resume {run_dir}; "
            "if the job is, start a new run"
        )
        self.streak = streak


def version() -> str:
    """Return abob's version, from either kind of install."""
    for name in ("abob", "abob-core"):
        with contextlib.suppress(metadata.PackageNotFoundError):
            return metadata.version(name)
    return "unknown"


class Session:
    """Hands out trials and records what came of them. Get one from `create` or `open`."""

    progress: Callable[[Progress], None] | None = None
    """Called a few times a second, between rounds."""

    def __init__(self, writer: RunWriter, planner: Planner, job: Job, log: RunLog) -> None:
        self.job = job
        self.planner = planner
        self.run_dir = writer.folder
        self.space = planner.tuner.space
        self.baseline = planner.baseline
        self.driver: State | None = log.fact("driver", required=False)
        """If a plugin's command runs the rounds: its name as `command`, and its own settings."""
        self.metric = log.metrics[0] if log.steps else Metric(**log.fact("metrics")[0])
        self.simulated: bool = log.fact("simulated")
        self.budget = Budget(**log.fact("budget"))
        self._writer = writer
        self._clusters = log.clusters
        last = "SELECT id, elapsed FROM rounds ORDER BY id DESC LIMIT 1"
        self._rounds, elapsed = next(log.query(last), (0, 0.0))
        self._origin: float = time.monotonic() - elapsed
        self._changes = sum(event.kind == "change" for event in log.events())
        self._next_checkpoint = time.monotonic() + _CHECKPOINT_SECONDS
        self._next_progress = 0.0
        self._warnings = RoundWarnings()

    @classmethod
    def create(
        cls,
        job: Job,
        registry: Registry,
        space: Space,
        metrics: Sequence[Metric],
        baseline: Mapping[str, Any] | None,
        simulated: bool = False,
        driver: State | None = None,
    ) -> Self:
        """Start a run in a new folder. `metrics` begins with the tuned one.

        `baseline` is all that the applier read, which may be more than the space's knobs.
        """
        planner = new_planner(job, registry, space, metrics[0], baseline, simulated)
        tuner, space = planner.tuner, planner.tuner.space
        job = replace(job, run_dir=new_run_dir(job.run_dir), seed=tuner.setup["seed"])
        settings = job.redacted(registry)
        facts = {
            "version": version(),
            "job": settings,
            "knobs": list(map(knob_state, space.knobs)),
            "metrics": list(map(asdict, metrics)),
            "simulated": simulated,
            "settings": dict(baseline or {}),
            "tuner": {**tuner.setup, "options": settings["options"]},
            "budget": asdict(Budget(job.steps, job.duration)),
            "checkpoint": {**planner.state(), "round": 0},
            **({"driver": driver} if driver else {}),
        }
        with contextlib.ExitStack() as on_failure:
            writer = RunWriter(Path(str(job.run_dir)))
            on_failure.callback(writer.close)
            writer.create(facts, space, tuner.clusters)
            with RunLog(writer.folder) as log:
                session = cls(writer, planner, job, log)
            on_failure.pop_all()
        return session

    @classmethod
    def open(
        cls, run_dir: Path, registry: Registry, where: Callable[[Config], bool] | None = None
    ) -> Self:
        """Go on with a run, given its space's `where`. Its pending trials are handed out first."""
        with RunLog(run_dir) as log:
            folder = log.folder
        with contextlib.ExitStack() as on_failure:
            writer = RunWriter(folder)
            on_failure.callback(writer.close)
            with RunLog(folder) as log, reading(folder):
                job = Job.parse({**log.job, "run_dir": folder}, registry)
                session = cls(writer, load_planner(log, registry, where), job, log)
            on_failure.pop_all()
        return session

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        with contextlib.closing(self._writer):
            if failure is None:
                self._warnings.finish()
                self.checkpoint()
            else:
                # A learner that failed halfway must not be saved. The rounds rebuild it.
                with contextlib.suppress(AbobError):
                    self._writer.commit()

    @property
    def elapsed(self) -> float:
        """Seconds of tuning, not counting the time for which the run was stopped."""
        return time.monotonic() - self._origin

    def start(self, steps: int | None = None, duration: float | None = None) -> None:
        """Start the clock, now that set-up is over. A limit given here counts from now."""
        with RunLog(self.run_dir) as log:
            (elapsed,) = next(log.query("SELECT coalesce(max(elapsed), 0) FROM rounds"))
        self._origin = time.monotonic() - elapsed
        if steps is not None or duration is not None:
            done = self.planner.steps
            last_step = None if steps is None else done + steps
            self.budget = Budget(last_step, duration and elapsed + duration, done, elapsed)
            self.checkpoint(budget=asdict(self.budget))
        self._show(confirming=False)

    def done(self) -> bool:
        """Say whether the budget allows no further trial."""
        return self.budget.spent(self.planner.started, self.elapsed, self.planner.closing_rounds)

    def ask(self) -> Trial:
        """Return the next trial."""
        return self.planner.next_trial()

    def tell(self, trial: Trial, observation: Observation) -> None:
        """Learn from a trial and record it. It may then raise `TooManyFailures`."""
        if observation.late:
            return
        reason = self.planner.tell(trial.id, observation)
        for kind, details in self.planner.tuner.events():
            self._changes += kind == "change"
            self._writer.add_event(self.planner.steps, time.time(), kind, details)
        step: Kind = "baseline" if trial.arm == BASELINE else "tune"
        self.record("check" if trial.id == CHECK else step, trial, observation)
        if time.monotonic() >= self._next_checkpoint:
            self.checkpoint()
        if reason is not None:
            raise TooManyFailures(reason, self.run_dir)

    def note(self, kind: str, details: Mapping[str, Any]) -> None:
        """Add an event to the log, and commit it."""
        self._writer.add_event(self.planner.steps, time.time(), kind, details)
        self._writer.commit()

    def record(self, kind: Kind, trial: Trial, seen: Observation) -> None:
        """Add a round to the log. Unless it is simulated, it is committed on return."""
        counted = kind in ("tune", "baseline")
        self._record_arms()
        queued = self._writer.add_round((
            kind, trial.id if counted else None, self.planner.asked, time.time(), self.elapsed,
            None if trial.arm == BASELINE else trial.arm, encode(trial.config),
            seen.effective and encode(seen.effective), trial.probability if counted else None,
            seen.outcome, seen.value, seen.told, encode(dict(seen.metrics)), seen.detail, seen.host,
        ))  # fmt: skip
        self._rounds += 1
        if not self.simulated or queued >= _SIMULATED_BATCH:
            self._writer.commit()
        self._warnings.watch(trial, seen)
        if time.monotonic() >= self._next_progress:
            self._show(confirming=kind == "confirm")

    def checkpoint(self, **facts: Any) -> None:
        """Commit the learner's state, the queued rounds and any other facts."""
        began = time.monotonic()
        self._record_arms()
        # Only here does the clock reach the learner, so the rounds that follow replay exactly.
        planner = self.planner
        planner.tuner.expect(self.budget.left(planner.asked, self.elapsed, planner.closing_rounds))
        self._writer.commit(checkpoint={**self.planner.state(), "round": self._rounds}, **facts)
        now = time.monotonic()
        self._next_checkpoint = now + max(_CHECKPOINT_SECONDS, (now - began) / _CHECKPOINT_COST)

    def _record_arms(self) -> None:
        if (added := len(self.space) - len(self._clusters)) > 0:
            now = self.planner.tuner.clusters
            for arm in np.flatnonzero(now != np.append(self._clusters, [-1] * added)).tolist():
                self._writer.set_arm(arm, int(now[arm]), self.space[arm])
            self._clusters = now

    def _show(self, confirming: bool) -> None:
        began = time.monotonic()
        if self.progress is not None:
            steps, elapsed = self.planner.steps, self.elapsed
            fraction = self.budget.fraction(steps, elapsed)
            standing = fraction, self.metric, self.planner.best(), self._changes
            knobs = self.baseline, self.space.units
            self.progress(Progress(self.run_dir, confirming, steps, elapsed, *standing, *knobs))
        now = time.monotonic()
        self._next_progress = now + max(_PROGRESS_SECONDS, (now - began) / _CHECKPOINT_COST)
