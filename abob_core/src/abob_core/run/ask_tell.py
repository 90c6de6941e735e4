"""Ask and tell on a run folder, for scripts that apply and measure by themselves."""

import contextlib
import fcntl
import os
import time
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from abob_core.errors import AbobError
from abob_core.job.job import Job
from abob_core.learn.domain import check_baseline
from abob_core.learn.rounds import Observation, Trial
from abob_core.plugin.registry import Registry
from abob_core.plugin.system_protocols import Metric
from abob_core.run.session.session import Session, TooManyFailures
from abob_core.run.system.metric_reader import MetricReader
from abob_core.runlog.reader import RunLog
from abob_core.runlog.schema import DATABASE
from abob_core.space.rules import Rules
from abob_core.space.space import Space
from abob_core.space.values import Config

_EXPIRED = Observation("discarded", detail="expired")


def ask(
    run_dir: Path, settings: Mapping[str, Any], baseline: Config, expiry: float, registry: Registry
) -> Trial:
    """Hand out a trial, first starting the run from `settings` and `baseline` if there is none.

    Trials that have been pending for more than `expiry` seconds are discarded.
    """
    job = Job.parse({**settings, "run_dir": run_dir}, registry)
    space = None
    if not (run_dir / DATABASE).exists():
        knobs = [knob for knob in job.named_knobs.values() if knob is not None]
        if not knobs or len(knobs) < len(job.knobs):
            raise AbobError(f"{run_dir} holds no run; to start one, give each --knob name=lo..hi")
        job.check_learner(registry)
        space = Space(knobs, job.arms)
        metric = Metric(job.metric or "", "", job.direction or "maximize")
        if baseline:
            check_baseline(baseline, space)
        Rules(job.constraints, job.only_if, space.names, baseline).check(space)
        run_dir.mkdir(parents=True, exist_ok=True)
    with _turn(run_dir):
        if space is not None and not (run_dir / DATABASE).exists():
            session = Session.create(job, registry, space, [metric], baseline)
        else:
            session = Session.open(run_dir, registry, check=False)
        with session:
            _check_same(job, session.job, settings)
            if baseline and baseline != session.baseline:
                raise _differs(run_dir, "baseline")
            with RunLog(run_dir, check=False) as log:
                since = log.fact("asked_at", required=False) or {}
            now, planner = time.time(), session.planner
            for number in planner.waiting:
                if now - since.get(str(number), now) > expiry:
                    session.tell(planner.pending(number), _EXPIRED)
            # The planner takes up its job's settings at a checkpoint.
            if not planner.asked:
                session.checkpoint()
            trial = planner.ask(resting=session.resting, new=True)
            session.announce(applied=trial.config)
            session.checkpoint(asked_at={n: since.get(n, now) for n in map(str, planner.waiting)})
            return trial


def tell(
    run_dir: Path,
    number: int,
    result: Observation | float | Mapping[str, float],
    signals: Mapping[str, float],
    registry: Registry,
) -> Observation:
    """Record a trial's metric, its named metrics, or how it failed, and its context signals."""
    with _turn(run_dir), Session.open(run_dir, registry, check=False) as session:
        trial, certain = session.planner.pending(number), False
        if isinstance(result, Observation):
            certain = result.outcome == "refused"
        else:
            name, guards, derive = session.metric.name, session.job.guards, session.job.derive
            needed = dict.fromkeys(filter(None, [name, *(guard.metric for guard in guards)]))
            needed = {key: None for key in needed if all(own.name != key for own in derive)}
            bare = name if name in needed else "value"
            if needed.keys() - (result if isinstance(result, Mapping) else [bare]):
                raise AbobError(f"this run needs {' '.join(f'{key}=NUMBER' for key in needed)}")
            result = MetricReader(name, guards, session.planner.policy.signals, derive)(result)
            result = replace(result, metrics={**result.metrics, **signals})
            if new := [name for name in signals if name not in session.job.context]:
                session.amend({"context": (*session.job.context, *new)})
        # A script decides for itself when to stop.
        with contextlib.suppress(TooManyFailures):
            session.tell(trial, result, certain)
        return result


def _check_same(given: Job, stored: Job, settings: Mapping[str, Any]) -> None:
    given, stored = (replace(j, direction=j.direction or "maximize") for j in (given, stored))
    for key in (key for key, value in settings.items() if value != {}):
        name = "direction" if key == "minimize" else key
        if getattr(given, name) != getattr(stored, name):
            raise _differs(stored.run_dir, name)


def _differs(run_dir: Path | None, name: str) -> AbobError:
    return AbobError(
        f"the run in {run_dir} was started with another value for {name}; "
        "repeat the first options, give none, or name a new folder"
    )


@contextlib.contextmanager
def _turn(run_dir: Path) -> Iterator[None]:
    """Wait for the other scripts that are asking or telling."""
    if not run_dir.is_dir():
        raise AbobError(f"{run_dir} is not a run folder")
    descriptor = os.open(run_dir, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
    finally:
        os.close(descriptor)
