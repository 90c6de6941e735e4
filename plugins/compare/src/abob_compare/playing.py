"""One simulated run, with no log and no commit, and many of them through joblib."""

import contextlib
import logging
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from abob_core import (
    AbobError,
    Labels,
    Metric,
    NoMeasurement,
    Refused,
    Registry,
    Simulation,
    State,
    Tuner,
    load_registry,
)
from abob_core.driving import Interrupts, Job, open_site

_POINTS = 100
_MISSES = 3
"""An arm that gives no measurement this often in a row is penalised, or it would be chosen on."""


@dataclass(frozen=True)
class Run:
    """Both kinds of regret after each count of rounds in `steps`. The last is the whole run."""

    steps: list[int]
    fixed: list[float]
    dynamic: list[float]
    seconds: float
    """The CPU time of the rounds alone."""


@contextlib.contextmanager
def simulated(job: Job, registry: Registry) -> Iterator[tuple[Simulation, Metric]]:
    """Open the job's simulation, and yield it with the tuned metric."""
    with open_site(job, registry) as connection:
        if connection.simulation is None:
            raise AbobError(
                f"the adapter {job.adapter!r} is a live system, whose regret cannot be known; "
                "record a run with `abob tune`, and compare with --adapter replay --trace DIR"
            )
        connection.space()
        connection.prepare()
        yield connection.simulation, connection.metrics[0]


def play(settings: State) -> Run:
    """Run a job, given as plain data with its `seed` and `steps`."""
    registry = load_registry()
    job = Job.parse(settings, registry)
    with _no_warnings(), simulated(job, registry) as (simulation, metric):
        tuner = Tuner(
            simulation.space(),
            job.algo,
            metric.direction,
            job.seed,
            parent=job.parent,
            child=job.child,
            partitioner=job.partitioner,
            clusters=job.clusters,
            reward_range=job.reward_range or metric.range,
            horizon=job.horizon,
            options=job.options,
            registry=registry,
        )
        began = time.thread_time()
        arms = _rounds(tuner, simulation, settings["steps"])
        seconds = time.thread_time() - began
        at = sorted({-(-len(arms) * point // _POINTS) for point in range(1, _POINTS + 1)})
        curve = simulation.regret(arms, at)
    return Run(at, [float(r.fixed) for r in curve], [float(r.dynamic) for r in curve], seconds)


def _rounds(tuner: Tuner, simulation: Simulation, steps: int) -> Labels:
    arms = np.empty(steps, dtype=np.intp)
    misses: Counter[int] = Counter()
    for step in range(steps):
        trial = tuner.ask()
        arms[step] = arm = trial.arm
        try:
            value = simulation.sample(arm, step)
        except Refused:
            tuner.fail(trial)
        except NoMeasurement:
            misses[arm] += 1
            (tuner.fail if misses[arm] >= _MISSES else tuner.discard)(trial)
        else:
            tuner.tell(trial, value)
            if misses:
                misses.pop(arm, None)
    return arms


@contextlib.contextmanager
def _no_warnings() -> Iterator[None]:
    """What an adapter says about its data was shown once already, before the runs began."""

    def drop(record: logging.LogRecord) -> bool:
        return record.levelno > logging.WARNING

    logging.getLogger("abob").addFilter(drop)
    try:
        yield
    finally:
        logging.getLogger("abob").removeFilter(drop)


def _play_numbered(number: int, settings: State) -> tuple[int, Run]:
    return number, play(settings)


def play_all(jobs: Sequence[State], workers: int | None) -> Iterator[tuple[int, Run]]:
    """Yield each job's place and its run, as they finish.

    An enclosing `joblib.parallel_config` picks the backend, and the number of workers unless
    that is given here. The default is every core.
    """
    import joblib

    backend, configured = joblib.parallel.get_active_backend()
    calls = [joblib.delayed(_play_numbered)(*numbered) for numbered in enumerate(jobs)]
    workers = workers or configured or -1
    if backend.supports_return_generator:
        with contextlib.ExitStack() as starting:
            # joblib cannot end workers that it is still starting, so a signal waits for that.
            starting.enter_context(Interrupts())
            runs = joblib.Parallel(workers, return_as="generator_unordered")(calls)
            try:
                starting.close()
            except KeyboardInterrupt as interrupt:
                runs.throw(interrupt)
        yield from runs
        return
    # Such a backend returns only whole batches, so small ones keep the progress moving.
    size = 4 * joblib.effective_n_jobs(workers)
    with joblib.Parallel(workers) as parallel:
        for start in range(0, len(calls), size):
            yield from parallel(calls[start : start + size])
