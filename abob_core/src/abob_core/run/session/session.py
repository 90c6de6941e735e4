"""A run that is open for writing: the planner, the log that records it, and its budget."""

import contextlib
import math
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, Self

from abob_core.errors import AbobError
from abob_core.job.job import Job
from abob_core.learn.confirm.gain import Gain
from abob_core.learn.planner import Planner
from abob_core.learn.rounds import Kind, Round
from abob_core.learn.trials import Estimate, Observation, Trial
from abob_core.plugin.registry import Registry
from abob_core.plugin.system_protocols import Metric
from abob_core.run.results.publisher import Progress, StatusPublisher
from abob_core.run.results.status import OFF_HOURS, Phase, Status, status_of
from abob_core.run.results.warnings import RoundWarnings
from abob_core.run.session.budget import Budget
from abob_core.run.session.catching_up import load_planner
from abob_core.run.session.clock import Clock
from abob_core.run.session.new_run import create_run
from abob_core.run.session.policy import checked_policy
from abob_core.run.session.recorder import Recorder
from abob_core.runlog.folders import state_folder
from abob_core.runlog.reader import RunLog
from abob_core.runlog.record import latest_rounds
from abob_core.runlog.schema import reading
from abob_core.runlog.writer import RunWriter
from abob_core.safety.transaction import Interference
from abob_core.space.datatypes import State
from abob_core.space.space import Space
from abob_core.space.values import Config


class TooManyFailures(AbobError):
    """A host has failed, or has held, for too long. Its last round is in the log."""

    def __init__(self, streak: str, run_dir: Path) -> None:
        super().__init__(
            f"stopped after {streak}. If the system is at fault, mend it and resume {run_dir}; "
            "if the job is, start a new run"
        )
        self.streak = streak


def _in_force(trial: Trial, seen: Round) -> Config | None:
    """Return what a lone system has after a round, unless the write may have failed."""
    return None if seen.host or seen.outcome in ("refused", "discarded") else trial.config


class Session:
    """Hands out trials and records what came of them. Get one from `create` or `open`."""

    progress: Callable[[Progress], None] | None = None
    """Called a few times a second, between rounds."""

    def __init__(self, writer: RunWriter, planner: Planner, job: Job, log: RunLog) -> None:
        self.job = job
        self.planner = planner
        self.run_dir = writer.folder
        self.space = planner.space
        self.baseline = planner.baseline
        self.driver: State | None = log.fact("driver", required=False)
        """If a plugin's command runs the rounds: its name as `command`, and its own settings."""
        self.metric = log.metrics[0] if planner.steps else Metric(**log.fact("metrics")[0])
        self.simulated: bool = log.fact("simulated")
        self.budget = Budget(**log.fact("budget"))
        self._writer, self._recorder = writer, Recorder(writer, log, planner)
        window = log.fact("window", required=False) or 0.0
        self.clock = Clock(self._recorder.elapsed, window + job.settle)
        self._publisher = StatusPublisher(writer, self._full_status, self._show)
        self._warnings = RoundWarnings()
        self._closing: Gain | None = None
        self._best: Estimate | None = None
        self._started = False
        self._restarts = planner.restarts()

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
        writer, planner, job = create_run(
            job, registry, space, metrics, baseline, simulated, driver
        )
        with contextlib.ExitStack() as on_failure:
            on_failure.callback(writer.close)
            with RunLog(writer.folder, check=False) as log:
                session = cls(writer, planner, job, log)
            on_failure.pop_all()
        return session

    @classmethod
    def open(
        cls,
        run_dir: Path,
        registry: Registry,
        where: Callable[[Config], bool] | None = None,
        check: bool = True,
    ) -> Self:
        """Go on with a run, given its space's `where`. Its pending trials are handed out first."""
        with RunLog(run_dir, check=check) as log:
            folder = log.folder
        with contextlib.ExitStack() as on_failure:
            writer = RunWriter(folder)
            on_failure.callback(writer.close)
            with RunLog(folder, check=False) as log, reading(folder):
                job = Job.parse({**log.job, "run_dir": folder}, registry)
                session = cls(writer, load_planner(log, registry, where), job, log)
            on_failure.pop_all()
        return session

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, failure: object, _: object) -> None:
        with contextlib.closing(self._writer), contextlib.closing(self._publisher):
            self._end(failure if isinstance(failure, Exception) else None)
            if kind is None:
                self._warnings.finish()
                self.checkpoint()
            else:
                # A learner that failed halfway must not be saved. The rounds rebuild it.
                with contextlib.suppress(AbobError):
                    self._writer.commit()

    def _end(self, error: Exception | None) -> None:
        if self._started:
            self._writer.withdraw_all()
            last = self._publisher.status
            if error is not None or last is None or last.state not in ("finished", "stopped"):
                with contextlib.suppress(Exception):
                    left = None if isinstance(error, Interference) else self.baseline
                    self._announce("stopped", str(error) if error else None, applied=left)

    @property
    def elapsed(self) -> float:
        """Seconds of tuning, not counting the time for which the run was stopped."""
        return self.clock.elapsed

    def amend(self, changes: Mapping[str, Any]) -> None:
        """Go on with other values of some of the job's fields, for good."""
        job = replace(self.job, **changes)
        with RunLog(self.run_dir, check=False) as log:
            self._follow(job, log)
            stored = log.job | {name: job.settings()[name] for name in changes}
        self.checkpoint(job=stored)

    def keep_best(self) -> None:
        """Add `keep` to the job, for this time only."""
        with RunLog(self.run_dir, check=False) as log:
            self._follow(replace(self.job, keep=True), log)

    def _follow(self, job: Job, log: RunLog) -> None:
        policy = checked_policy(
            job, self.space, self.baseline, log.fact("settings"), self.simulated
        )
        self.planner.amend(policy, lambda: latest_rounds(log, policy.signals))
        self.job = job

    def start(self, steps: int | None = None, duration: float | None = None) -> None:
        """Start the clock, now that set-up is over. A limit given here counts from now."""
        if (fatal := self._recorder.fatal_trial()) is not None:
            self._blame_for_outage(*fatal)
        self._writer.end_all()
        self.planner.restored()
        self._restarts = self.planner.restarts()
        self._started, elapsed, done = True, self._recorder.elapsed, self.planner.steps
        self.clock.start()
        if steps is not None or duration is not None:
            last_step = None if steps is None else done + steps
            self.budget = Budget(last_step, duration and elapsed + duration, done, elapsed)
        self.announce()
        journals = (
            {} if self.simulated or not self.job.adapter else {"state_folder": str(state_folder())}
        )
        self.checkpoint(budget=asdict(self.budget), **journals)
        self._warnings.check_time(self.budget, self.planner.closing_rounds, self.clock.length)

    def _blame_for_outage(self, number: int | None, arm: int, reason: str) -> None:
        if number in self.planner.waiting:
            seen = Observation("refused", detail=reason, down=True)
            with contextlib.suppress(TooManyFailures):
                self.tell(self.planner.pending(number or 0), seen, certain=True)
        else:
            self.planner.went_down(arm, reason)

    def done(self) -> bool:
        """Say whether the budget allows no further trial."""
        planner, clock = self.planner, self.clock
        return self.budget.spent(planner.started, clock.elapsed, self._closing_rounds, clock.length)

    @property
    def _closing_rounds(self) -> int:
        """The time that the confirmation and its restarts will take, in rounds."""
        outages = self.planner.reserved_restarts * self.clock.outage
        return self.planner.closing_rounds + math.ceil(outages / (self.clock.length or 1))

    @property
    def resting(self) -> bool:
        """Whether it is outside the hours for exploring."""
        return self.clock.resting(self.job.hours)

    def ask(self, host: str | None = None) -> Trial:
        """Return the next trial, in a fleet for the host named."""
        if not self.planner.asked:
            # The checks before the first trial count, and are not gone through again.
            self.checkpoint()
        return self.planner.ask(host, self.resting)

    def begin(self, trial: Trial, host: str | None = None) -> None:
        """Put a trial in the log. Call it before the trial is applied."""
        self.clock.began(host)
        if not self.simulated:
            self._recorder.begin(trial, host)
            self._publisher.applied(None if host else trial.config)

    def tell(self, trial: Trial, observation: Observation, certain: bool = False) -> None:
        """Learn from a trial and record it. It may then raise `TooManyFailures`.

        A failure that is `certain` to be the configuration's needs no control.
        """
        if observation.late:
            return
        new, hold, stop = self.planner.tell(trial.id, observation, certain)
        restarted = self._queue(trial, new)
        stop = stop or self.held_too_long(observation.host, hold if new.role != "rest" else None)
        self.announce(applied=_in_force(trial, new))
        # The log does not say enough of these rounds to go through them again.
        unusual = certain or restarted or (new.down and (new.role != "hold" or new.host))
        if leaves := stop and new.host:
            self.planner.release(new.host)
        if unusual or leaves or self._recorder.checkpoint_due:
            self.checkpoint()
        else:
            self._recorder.commit()
        if stop:
            raise TooManyFailures(stop, self.run_dir)

    def held_too_long(self, host: str | None, reason: str | None) -> str | None:
        """Note why a host holds, if it does. Return why it must stop, if it must."""
        if self.clock.held(host, reason is not None) <= self.job.max_hold:
            return None
        return f"holding for {self.job.max_hold:g} s, the max_hold, since: {reason}"

    def note(self, kind: str, details: Mapping[str, Any]) -> None:
        """Add an event to the log, and commit it."""
        self._writer.add_event(self.planner.steps, time.time(), kind, details)
        self._writer.commit()

    def record(self, kind: Kind, trial: Trial, seen: Observation, hold: str | None = None) -> Round:
        """Log a round that is no step, and return it. `hold` is why it was held, if it was."""
        self._queue(
            trial, new := self.planner.note(kind, trial.arm, seen, "hold" if hold else None)
        )
        state: Phase = "holding" if hold else "confirming" if kind == "confirm" else "exploring"
        self._announce(state, hold, applied=_in_force(trial, new))
        self._recorder.commit()
        return new

    def _queue(self, trial: Trial, new: Round) -> bool:
        """Queue a round for the log, and say whether it took a restart."""
        self._recorder.add_round(trial, new, self.elapsed)
        self._log_news()
        self._warnings.watch(new)
        before, self._restarts = self._restarts, self.planner.restarts()
        self.clock.ended(new.host or None, new.value is not None, self._restarts != before)
        if self.planner.steps == self.budget.first_step + 1 and not new.host:
            self._warnings.check_time(self.budget, self.planner.closing_rounds, self.clock.length)
        return self._restarts != before

    def _log_news(self) -> None:
        for kind, details in self._recorder.add_news():
            self._warnings.announce(kind, details, self.space)

    def checkpoint(self, **facts: Any) -> None:
        """Commit the learner's state, the queued rounds and any other facts."""
        # Only here does the clock reach the learner, so the rounds that follow replay exactly.
        planner, clock = self.planner, self.clock
        left = self.budget.left(planner.asked, clock.elapsed, self._closing_rounds, clock.length)
        planner.expect(left, proving=self.budget.endless or bool(self.job.hours))
        self._log_news()
        self._recorder.checkpoint(facts)

    def announce(self, **known: Any) -> None:
        """Say how the steps stand."""
        state, reason = self.planner.phase()
        self._announce(*(("holding", OFF_HOURS) if self.resting else (state, reason)), **known)

    def conclude(self, finished: bool, gain: Gain | None, applied: Config | None) -> None:
        """Say that the run is over, with its closing confirmation and what it leaves set."""
        self._closing = gain
        self._announce("finished" if finished else "stopped", None, fresh=True, applied=applied)

    def _announce(self, state: Phase, reason: str | None, **known: Any) -> None:
        planner = self.planner
        self._publisher.monitor(self.job)
        self._publisher.tell(state, reason, steps=planner.steps, outcomes=planner.outcomes, **known)

    def _full_status(self) -> Status:
        self._best = (snapshot := self.planner.snapshot(self._closing)).best
        return status_of(self.planner, snapshot, self.metric, self.run_dir)

    def _show(self, status: Status) -> None:
        if self.progress is not None and status.state not in ("finished", "stopped"):
            steps, elapsed = status.steps, self.elapsed
            head = self.run_dir, self._recorder.last_kind == "confirm", steps, elapsed
            middle = self.budget.fraction(steps, elapsed), self.metric, self._best
            knobs = self._recorder.changes, self.baseline, status.knob_units
            self.progress(Progress(*head, *middle, *knobs, status))
