"""The reward source that runs a fio job file once in each window."""

import logging
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from abob_core import (
    AbobError,
    CommandResult,
    Metric,
    NoMeasurement,
    SystemContext,
    option,
    parse_seconds,
    run_command,
)
from abob_storage.fio_job import FioJob
from abob_storage.fio_report import read_report
from abob_storage.load import METRICS

_PIPELINE = ["/bin/sh", "-c", 'printf "%s\\n" "$ABOB_FIO_JOB" | fio "$@" -', "fio"]
"""Hands fio its job on standard input, so that a killed tuner leaves no file behind."""


@dataclass(frozen=True)
class FioOptions:
    """The `[fio]` table."""

    fio_job: Path = option(metavar="FILE", help="Measure with this fio job file.")
    fio_timeout: float = option(
        300.0,
        parse=parse_seconds,
        metavar="TIME",
        help="How long fio may take beyond its jobs' windows, to lay out files or ramp up.",
    )


class Fio:
    """Starts fio afresh each time, since a file that stays open keeps its old read-ahead."""

    def __init__(self, context: SystemContext) -> None:
        self._options: FioOptions = context.options
        self._directory = context.directory
        self._job = FioJob.read(self._options.fio_job, context.directory)

    def metrics(self) -> Sequence[Metric]:
        """Return bytes a second, requests a second, and a request's latency."""
        return METRICS

    def prepare(self) -> None:
        """Have fio check the job's options, doing no I/O, and warn of those that blur a metric."""
        if shutil.which("fio") is None:
            raise AbobError("fio is not on the PATH; install it, as with `apt install fio`")
        result = self._run("--parse-only", window=1.0, timeout=60.0)
        if result.failure:
            raise AbobError(f"fio rejects {self._options.fio_job}: {_complaint(result)}")
        for caveat in self._job.caveats():
            logging.getLogger("abob").warning("%s: %s", self._options.fio_job, caveat)

    def measure(self, window: float) -> Mapping[str, float]:
        """Run each job for `window` seconds."""
        timeout = window * self._job.count + self._options.fio_timeout
        result = self._run("--output-format=json", window, timeout)
        if result.status is None:
            raise NoMeasurement(
                f"fio {result.failure}; if its job needs longer, raise --fio-timeout"
            )
        if result.failure:
            raise NoMeasurement(f"fio failed: {_complaint(result)}")
        return read_report(result.stdout)

    def _run(self, flag: str, window: float, timeout: float) -> CommandResult:
        job = {"ABOB_FIO_JOB": self._job.lasting(window)}
        command = [*_PIPELINE, "--eta=never", flag]
        return run_command(command, timeout=timeout, directory=self._directory, env=job)


def _complaint(result: CommandResult) -> str:
    """Return fio's first words, which name the cause. Its last only say that it gave up."""
    lines = dict.fromkeys(filter(None, map(str.strip, result.stderr.splitlines())))
    return "; ".join(list(lines)[:2])[:300] or f"it {result.failure}"
