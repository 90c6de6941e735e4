"""Puts a run's trials, rounds, arms and checkpoints in its log, and decides when to commit."""

import time
from collections.abc import Mapping
from typing import Any

import numpy as np

from abob_core.learn.planner import Planner
from abob_core.learn.rounds import Kind, Round
from abob_core.learn.trials import BASELINE, Trial
from abob_core.runlog.outage import take_outage
from abob_core.runlog.reader import RunLog
from abob_core.runlog.schema import InForce, encode
from abob_core.runlog.writer import RunWriter
from abob_core.safety.host_identity import here
from abob_core.space.datatypes import State

_CHECKPOINT_SECONDS = 2.0
_CHECKPOINT_COST = 0.02
"""The most of a run's time that checkpoints may take."""
_SIMULATED_BATCH = 4096


class Recorder:
    """Adds to a run's log, from where `log` ends."""

    def __init__(self, writer: RunWriter, log: RunLog, planner: Planner) -> None:
        self._writer, self._planner, self._clusters = writer, planner, log.clusters
        last = "SELECT elapsed FROM rounds ORDER BY id DESC LIMIT 1"
        self.elapsed: float = next(log.query(last), (0.0,))[0]
        """When the last round in the log ended."""
        self.changes: int = next(log.query("SELECT count(*) FROM events WHERE kind = 'change'"))[0]
        self.last_kind: Kind | None = None
        self._batch = _SIMULATED_BATCH if log.fact("simulated") else 0
        self._outlive: str | None = log.fact("knobs_outlive", required=False)
        self._left = next((trial for trial in log.in_force() if trial.host is None), None)
        self._where = here()
        self._queued, self._synced = 0, False
        self._next_checkpoint = time.monotonic() + _CHECKPOINT_SECONDS

    def fatal_trial(self) -> tuple[int | None, int, str] | None:
        """Return the id and the arm of the trial under which the last process's system went down.

        Whoever undoes a journal knows that. With no journal, only a new boot shows it.
        """
        left, reason, now = self._left, take_outage(self._writer.folder), self._where
        self._left = None
        if left is None or left.arm is None or left.boot is None:
            return None
        rebooted = left.boot != now.boot and self._outlive == "without a journal"
        reason = reason or ("the host went down" if rebooted else None)
        return None if reason is None else (left.trial, left.arm, reason)

    def begin(self, trial: Trial, host: str | None) -> None:
        """Commit a trial that is about to be applied. An untried one may take this host down."""
        self._add_arms()
        role, untried = self._planner.describe(trial)
        number, arm = (None if n < 0 else n for n in (trial.id, trial.arm))
        self._writer.begin(InForce(host, number, arm, trial.config, role, self._where.boot))
        risky = untried and host is None and self._outlive is not None
        # The trial after it must reach the disk too, or a later crash would fall on this one.
        self._writer.commit(sync=risky or self._synced)
        self._synced = risky

    def add_round(self, trial: Trial, new: Round, elapsed: float) -> None:
        """Queue a round."""
        planner, counted = self._planner, new.is_step
        self._add_arms()
        self._queued = self._writer.add_round((
            new.id, new.kind, trial.id if counted else None, planner.asked, time.time(), elapsed,
            None if trial.arm == BASELINE else trial.arm, encode(trial.config),
            new.effective and encode(new.effective), trial.probability if counted else None,
            new.outcome, new.value, new.told, encode(dict(new.metrics)), new.detail,
            new.host or None, new.role, new.workload if planner.policy.signals else None,
            new.finding,
        ))  # fmt: skip
        if not self._batch:
            self._writer.end(new.host)
        self.last_kind = new.kind

    def add_news(self) -> list[tuple[str, State]]:
        """Queue the planner's latest events and findings. Return the events."""
        events, found = self._planner.news()
        for past in found:
            self._writer.set_finding(past.id, past.finding)
        for kind, details in events:
            self.changes += kind == "change"
            self._writer.add_event(self._planner.steps, time.time(), kind, details)
        return events

    def commit(self) -> None:
        """Commit what is queued. A simulation's rounds wait for a batch."""
        if self._queued >= self._batch:
            self._writer.commit()

    @property
    def checkpoint_due(self) -> bool:
        """Whether it is time for a checkpoint."""
        return time.monotonic() >= self._next_checkpoint

    def checkpoint(self, facts: Mapping[str, Any]) -> None:
        """Commit the planner's state with all that is queued, and these facts."""
        began = time.monotonic()
        self._add_arms()
        for name, value in {"checkpoint": self._planner.state(), **facts}.items():
            self._writer.set_fact(name, value)
        self._writer.commit()
        now = time.monotonic()
        self._next_checkpoint = now + max(_CHECKPOINT_SECONDS, (now - began) / _CHECKPOINT_COST)

    def _add_arms(self) -> None:
        space = self._planner.space
        if (added := len(space) - len(self._clusters)) > 0:
            now = self._planner.clusters
            for arm in np.flatnonzero(now != np.append(self._clusters, [-1] * added)).tolist():
                self._writer.set_arm(arm, int(now[arm]), space[arm])
            self._clusters = now
