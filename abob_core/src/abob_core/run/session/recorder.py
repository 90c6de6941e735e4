"""Puts a run's trials, rounds, arms and checkpoints in its log, and decides when to commit."""

import time
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from abob_core.learn.observation import BASELINE, Observation, Role
from abob_core.learn.run_tuner import RunTuner
from abob_core.learn.trials import Trial
from abob_core.runlog.outage import take_outage
from abob_core.runlog.reader import RunLog
from abob_core.runlog.schema import InForce, Kind, encode
from abob_core.runlog.writer import RunWriter
from abob_core.safety.host_identity import here
from abob_core.space.datatypes import State

_CHECKPOINT_SECONDS = 2.0
_CHECKPOINT_COST = 0.02
"""The most of a run's time that checkpoints may take."""
_SIMULATED_BATCH = 4096


class Recorder:
    """Goes on from where `log` ends."""

    def __init__(self, writer: RunWriter, log: RunLog, tuner: RunTuner) -> None:
        self._writer, self._tuner, self._clusters = writer, tuner, log.clusters
        last = "SELECT id, elapsed FROM rounds ORDER BY id DESC LIMIT 1"
        self._rounds, elapsed = next(log.query(last), (0, 0.0))
        self.elapsed: float = elapsed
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

    def begin(self, trial: Trial, role: Role | None, host: str | None, risky: bool) -> None:
        """Commit a trial that is about to be applied. A `risky` one may take this host down."""
        self._add_arms()
        number, arm = (None if n < 0 else n for n in (trial.id, trial.arm))
        self._writer.begin(InForce(host, number, arm, trial.config, role, self._where.boot))
        risky = risky and host is None and self._outlive is not None
        # The trial after it must reach the disk too, or a later crash would fall on this one.
        self._writer.commit(sync=risky or self._synced)
        self._synced = risky

    def add_round(
        self,
        kind: Kind,
        trial: Trial,
        seen: Observation,
        role: Role | None,
        workload: int | None,
        asked: int,
        elapsed: float,
    ) -> None:
        """Queue a round."""
        counted = kind in ("tune", "baseline")
        self._add_arms()
        self._queued = self._writer.add_round((
            kind, trial.id if counted else None, asked, time.time(), elapsed,
            None if trial.arm == BASELINE else trial.arm, encode(trial.config),
            seen.effective and encode(seen.effective), trial.probability if counted else None,
            seen.outcome, seen.value, seen.told, encode(dict(seen.metrics)), seen.detail, seen.host,
            role, workload,
        ))  # fmt: skip
        if not self._batch:
            self._writer.end(seen.host)
        self._rounds, self.last_kind = self._rounds + 1, kind

    def add_event(self, step: int, kind: str, details: Mapping[str, Any]) -> None:
        """Queue an event."""
        self.changes += kind == "change"
        self._writer.add_event(step, time.time(), kind, details)

    def commit(self) -> None:
        """Commit what is queued. A simulation's rounds wait for a batch."""
        if self._queued >= self._batch:
            self._writer.commit()

    @property
    def checkpoint_due(self) -> bool:
        """Whether it is time for a checkpoint."""
        return time.monotonic() >= self._next_checkpoint

    def checkpoint(self, state: Callable[[], State], facts: Mapping[str, Any]) -> None:
        """Commit the planner's state with all that is queued, and these facts."""
        began = time.monotonic()
        self._add_arms()
        for name, value in {"checkpoint": {**state(), "round": self._rounds}, **facts}.items():
            self._writer.set_fact(name, value)
        self._writer.commit()
        now = time.monotonic()
        self._next_checkpoint = now + max(_CHECKPOINT_SECONDS, (now - began) / _CHECKPOINT_COST)

    def _add_arms(self) -> None:
        space = self._tuner.space
        if (added := len(space) - len(self._clusters)) > 0:
            now = self._tuner.clusters
            for arm in np.flatnonzero(now != np.append(self._clusters, [-1] * added)).tolist():
                self._writer.set_arm(arm, int(now[arm]), space[arm])
            self._clusters = now
