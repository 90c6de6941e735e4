"""Publishes the status of a run: to its log, to a display, and to Prometheus."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from abob_core.job.job import Job
from abob_core.learn.trials import Estimate
from abob_core.plugin.system_protocols import Metric
from abob_core.run.results.status import Phase, Status
from abob_core.runlog.writer import RunWriter
from abob_core.space.values import Config

if TYPE_CHECKING:
    from abob_core.run.results.prometheus import Exporter

_SECONDS, _COST = 0.25, 0.02
"""The best so far is worked out this often, but in no more than this share of the time."""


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
    status: Status | None = None


class StatusPublisher:
    """`compute` works out the expensive fields of a status, and `show` passes it to a display."""

    def __init__(
        self, writer: RunWriter, compute: Callable[[], Status], show: Callable[[Status], None]
    ) -> None:
        self._writer, self._compute, self._show = writer, compute, show
        self._exporter: Exporter | None = None
        self._due = 0.0
        self.status: Status | None = None

    def monitor(self, job: Job) -> None:
        """Start the monitoring that a job asks for."""
        if self._exporter is None and (job.metrics_file or job.metrics_port is not None):
            from abob_core.run.results.prometheus import Exporter

            self._exporter = Exporter(job)

    def tell(self, state: Phase, reason: str | None, fresh: bool = False, **cheap: Any) -> None:
        """Note how the run stands. It goes into the log with the next commit."""
        began, last = time.monotonic(), self.status
        due = fresh or last is None or began >= self._due
        same = last is not None and (last.state, last.reason) == (state, reason)
        if same and not due and self._exporter is None:
            return
        known = self._compute() if due or last is None else last
        cheap["outcomes"] = dict(cheap["outcomes"])
        self.status = replace(known, state=state, reason=reason, time=time.time(), **cheap)
        if self._exporter is not None:
            self._exporter.show(self.status)
        if due or not same:
            self._writer.set_fact("status", self.status.as_dict())
            self._show(self.status)
        if due:
            now = time.monotonic()
            self._due = now + max(_SECONDS, (now - began) / _COST)

    def applied(self, config: Config | None) -> None:
        """Let the monitoring know of a trial that is about to be applied."""
        if self._exporter is not None and self.status is not None:
            self._exporter.show(replace(self.status, applied=config, time=time.time()))

    def close(self) -> None:
        """Stop the monitoring."""
        if self._exporter is not None:
            self._exporter.close()
