"""A run that is open for writing: the planner, the log that records it, and its budget."""

import contextlib
import logging
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from importlib import metadata
from pathlib import Path
from typing import Any, Self

from abob_core.errors import AbobError
from abob_core.job.job import Job, policy
from abob_core.learn.observation import BASELINE, CHECK, Observation
from abob_core.learn.planner import Planner
from abob_core.learn.tuner import Estimate, RunTuner, Trial
from abob_core.plugin.registry import Registry
from abob_core.plugin.system_protocols import Metric
from abob_core.run.budget import Budget
from abob_core.run.checkpoint import load_planner
from abob_core.runlog.reader import RunLog
from abob_core.runlog.schema import Kind, encode, reading
from abob_core.runlog.writer import RunWriter, new_run_dir
from abob_core.space.datatypes import State
from abob_core.space.knobs import Config, knob_state
from abob_core.space.space import Space

_CHECKPOINT_SECONDS = 2.0
_CHECKPOINT_COST = 0.02
"""The most of a run's time that checkpoints may take."""
_SIMULATED_BATCH = 4096
_PROGRESS_SECONDS = 0.25
_log = logging.getLogger("abob")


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


def tuned_part(settings: Mapping[str, Any] | None, space: Space) -> Config | None:
    """Return the values of the space's knobs, or None if the system told us nothing."""
    if not settings:
        return None
    if missing := [name for name in space.names if name not in settings]:
        raise AbobError(f"the adapter's read() gives no value for {', '.join(missing)}")
    return {name: settings[name] for name in space.names}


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
        last = "SELECT id, elapsed FROM rounds ORDER BY id DESC LIMIT 1"
        self._rounds, elapsed = next(log.query(last), (0, 0.0))
        self._origin: float = time.monotonic() - elapsed
        self._changes = sum(event.kind == "change" for event in log.events())
        self._next_checkpoint = time.monotonic() + _CHECKPOINT_SECONDS
        self._next_progress = 0.0
        self._warned: set[str] = set()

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
        tuner = RunTuner(
            space,
            job.algo,
            metrics[0].direction,
            job.seed,
            parent=job.parent,
            child=job.child,
            partitioner=job.partitioner,
            clusters=job.clusters,
            reward_range=job.reward_range or metrics[0].range,
            baseline=tuned_part(baseline, space),
            horizon=job.horizon,
            options=job.options,
            registry=registry,
        )
        job = replace(job, run_dir=new_run_dir(job.run_dir), seed=tuner.setup["seed"])
        settings = job.redacted(registry)
        planner = Planner(tuner, policy(settings))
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
    def open(cls, run_dir: Path, registry: Registry) -> Self:
        """Go on with a run. The trials that it left pending are handed out again first."""
        with RunLog(run_dir) as log:
            folder = log.folder
        with contextlib.ExitStack() as on_failure:
            writer = RunWriter(folder)
            on_failure.callback(writer.close)
            with RunLog(folder) as log, reading(folder):
                job = Job.parse({**log.job, "run_dir": folder}, registry)
                session = cls(writer, load_planner(log, registry), job, log)
            on_failure.pop_all()
        return session

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        with contextlib.closing(self._writer):
            if failure is None:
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
            self._writer.commit(budget=asdict(self.budget))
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
        queued = self._writer.add_round((
            kind, trial.id if counted else None, self.planner.asked, time.time(), self.elapsed,
            None if trial.arm == BASELINE else trial.arm, encode(trial.config),
            seen.effective and encode(seen.effective), trial.probability if counted else None,
            seen.outcome, seen.value, seen.told, encode(dict(seen.metrics)), seen.detail, seen.host,
        ))  # fmt: skip
        self._rounds += 1
        if not self.simulated or queued >= _SIMULATED_BATCH:
            self._writer.commit()
        if seen.outcome not in ("ok", "discarded"):
            self._warn(trial, seen)
        if time.monotonic() >= self._next_progress:
            self._show(confirming=kind == "confirm")

    def checkpoint(self, **facts: Any) -> None:
        """Commit the learner's state, the queued rounds and any other facts."""
        began = time.monotonic()
        self._writer.commit(checkpoint={**self.planner.state(), "round": self._rounds}, **facts)
        now = time.monotonic()
        self._next_checkpoint = now + max(_CHECKPOINT_SECONDS, (now - began) / _CHECKPOINT_COST)

    def _warn(self, trial: Trial, seen: Observation) -> None:
        whose = "the baseline itself" if trial.arm == BASELINE else "a configuration"
        what = {"breach": "breaches a guard", "refused": "failed"}.get(seen.outcome)
        headline = f"{whose} {what}" if what else "a measurement is missing"
        if headline not in self._warned:
            self._warned.add(headline)
            _log.warning("%s%s: %s", headline, f" on {seen.host}" if seen.host else "", seen.detail)

    def _show(self, confirming: bool) -> None:
        began = time.monotonic()
        if self.progress is not None:
            steps, elapsed = self.planner.steps, self.elapsed
            fraction = self.budget.fraction(steps, elapsed)
            standing = fraction, self.metric, self.planner.best(), self._changes
            self.progress(Progress(self.run_dir, confirming, steps, elapsed, *standing))
        now = time.monotonic()
        self._next_progress = now + max(_PROGRESS_SECONDS, (now - began) / _CHECKPOINT_COST)
