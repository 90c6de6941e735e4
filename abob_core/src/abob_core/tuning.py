"""`tune` and `resume`: a whole run, from a job to its result."""

import contextlib
import logging
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Protocol

from abob_core.building import applier_plugin
from abob_core.clustering import cluster_counts
from abob_core.errors import AbobError
from abob_core.job import Job
from abob_core.knobs import Config
from abob_core.learning import State
from abob_core.notation import show_config
from abob_core.registry import Registry, load_registry
from abob_core.run.callbacks import Callbacks
from abob_core.run.confirmation import check_baseline_round, confirm
from abob_core.run.live import LiveSystem
from abob_core.run.orchestrator import Observation, observe, orchestrate
from abob_core.run.result import Result, conclude, read_result
from abob_core.run.session import Progress, Session, tuned_part
from abob_core.run.simulated import SimulatedSystem, regret_curve
from abob_core.run.site import Site, open_site, warn_of_unused
from abob_core.runlog.reader import RunLog
from abob_core.runlog.schema import STEPS
from abob_core.runlog.writer import new_run_dir
from abob_core.safety.signals import Interrupts
from abob_core.seeding import fresh_seed
from abob_core.space import Space
from abob_core.systems import Metric, Regret, Simulation
from abob_core.tuner import Trial


class Executor(Protocol):
    """Carries out a run's rounds, on this host or on others."""

    def explore(self) -> None:
        """Ask, try and tell until the session is done, or a signal has come."""

    def run(self, series: Sequence[Sequence[Trial]]) -> Iterable[tuple[int, Trial, Observation]]:
        """Run each series back to back on one host. Yield each round with its series' index."""

    def keep(self, config: Config) -> None:
        """Leave `config` in place when the run ends."""


@dataclass(frozen=True)
class _ThisHost:
    session: Session
    system: LiveSystem | SimulatedSystem
    interrupts: Interrupts

    def explore(self) -> None:
        session, received = self.session, self.interrupts.received
        check_baseline_round(session, self.system)
        orchestrate(session, self.system, lambda: bool(received) or session.done())

    def run(self, series: Sequence[Sequence[Trial]]) -> Iterator[tuple[int, Trial, Observation]]:
        for number, trials in enumerate(series):
            for trial in trials:
                yield number, trial, observe(self.system, trial)

    def keep(self, config: Config) -> None:
        assert isinstance(self.system, LiveSystem)
        self.system.keep(config)


def tune(
    space: Space | None = None,
    *,
    apply: Callable[[Config], object] | None = None,
    measure: Callable[[], float | Mapping[str, float] | None] | None = None,
    baseline: Mapping[str, Any] | None = None,
    progress: Callable[[Progress], None] | None = None,
    registry: Registry | None = None,
    **settings: Any,
) -> Result:
    """Tune a system, put it back as it was, and return what was found.

    The system is either `adapter=NAME`, or a `space` with two functions: `apply(config)` sets
    the knobs, and `measure()` returns a number or named metrics. Either may raise `Refused` or
    `NoMeasurement`. `baseline` is what those knobs have now; it can be restored only from within
    this process, so not after `kill -9`. `settings` are the keys of a job file, such as `algo`,
    `steps`, `duration`, `direction`, `guards`, `seed`, `run_dir` and `options`.

    SIGINT, SIGTERM and SIGHUP stop the run. They take their usual effect once the system is
    restored and the log is complete.
    """
    registry = registry or load_registry()
    job = new_job(Job.parse(settings, registry), registry)
    with Interrupts() as interrupts, contextlib.ExitStack() as stack:
        if job.adapter is None and any(part is not None for part in (space, apply, measure)):
            site = _callback_site(job, registry, Callbacks(space, apply, measure, baseline))
        else:
            if any(part is not None for part in (apply, measure, baseline)):
                raise AbobError("an adapter applies, measures and reads the baseline by itself")
            if space is not None:
                job = replace(job, knobs=tuple(space.knobs))
            site = interrupts.during(lambda: stack.enter_context(open_site(job, registry)))
        if job.adapter is not None:
            own = interrupts.during(site.space)
            space = own if space is None else space
        assert space is not None
        cluster_counts(job.clusters, len(space))
        metrics, simulation = site.metrics, site.simulation
        system = take_charge(site, stack, interrupts)
        start = system.baseline if isinstance(system, LiveSystem) else None
        session = new_session(job, registry, space, metrics, start, simulation)
        stack.enter_context(session).progress = progress
        session.start()
        return carry_out(session, _ThisHost(session, system, interrupts), interrupts, simulation)


def resume(
    run_dir: str | os.PathLike[str],
    *,
    steps: int | None = None,
    duration: float | str | None = None,
    keep: bool = False,
    apply: Callable[[Config], object] | None = None,
    measure: Callable[[], float | Mapping[str, float] | None] | None = None,
    progress: Callable[[Progress], None] | None = None,
    registry: Registry | None = None,
) -> Result:
    """Go on with a run that was stopped or killed, for `steps` or `duration` more.

    With neither, it uses up what is left of its budget. `keep` adds that to the job, for this
    time. A run that was started with `apply` and `measure` needs them again.
    """
    registry = registry or load_registry()
    more = Job.parse({"steps": steps, "duration": duration, "keep": keep}, registry)
    with Interrupts() as interrupts, contextlib.ExitStack() as stack:
        session = stack.enter_context(Session.open(Path(run_dir), registry))
        job, space, baseline = session.job, session.space, session.baseline
        if session.driver is not None:
            raise AbobError(
                f"the run in {session.run_dir} is one of `abob {session.driver['command']}`; "
                "go on with `abob resume`"
            )
        if result := prolong(session, more, registry):
            return result
        if job.adapter is not None:
            site = interrupts.during(lambda: stack.enter_context(open_site(job, registry)))
        elif apply is None and measure is None:
            raise AbobError(
                f"the run in {session.run_dir} has no adapter; go on with `abob ask`, or from "
                "Python with resume(run_dir, apply=..., measure=...)"
            )
        else:
            site = _callback_site(job, registry, Callbacks(space, apply, measure, baseline))
        if site.simulation is not None and site.space().state() != space.state():
            raise AbobError(f"the arms of {job.adapter!r} are no longer the run's; start a new run")
        system = take_charge(site, stack, interrupts)
        now = tuned_part(system.baseline, space) if isinstance(system, LiveSystem) else None
        if now != baseline:
            _warn(
                f"the system now has {show_config(now or {})}, and will be left so; gains are "
                "still measured against the run's first baseline"
            )
        session.progress = progress
        session.start(more.steps, more.duration)
        executor = _ThisHost(session, system, interrupts)
        return carry_out(session, executor, interrupts, site.simulation)


def prolong(session: Session, more: Job, registry: Registry) -> Result | None:
    """Take on the `keep` of `more`. If the run has finished and `more` adds nothing, its result."""
    if more.keep:
        if not (session.baseline and session.job.confirm):
            raise AbobError("keep needs a run with a baseline and a confirmation")
        session.job = replace(session.job, keep=True)
    spent = more.steps is None and more.duration is None and not more.keep and session.done()
    if spent and (result := read_result(session.run_dir, registry=registry)).finished:
        _warn("the run has used up its budget; give --steps or --duration for more")
        return result
    return None


def new_job(job: Job, registry: Registry) -> Job:
    """Check what can be checked at once, and give the job its seed and its folder."""
    job.check_learner(registry)
    seed = fresh_seed() if job.seed is None else job.seed
    return replace(job, seed=seed, run_dir=new_run_dir(job.run_dir))


def new_session(
    job: Job,
    registry: Registry,
    space: Space,
    metrics: Sequence[Metric],
    baseline: Config | None,
    simulation: Simulation | None = None,
    driver: State | None = None,
) -> Session:
    """Start the run of a job from `new_job`. With no limit of its own, it gets the adapter's."""
    if job.steps is None and job.duration is None and job.adapter is not None:
        limit = applier_plugin(job, registry).duration
        job = replace(job, steps=simulation.length() if simulation else None, duration=limit)
    if job.keep and not baseline:
        raise AbobError("keep needs a live system and its baseline, to confirm the gain")
    return Session.create(job, registry, space, metrics, baseline, simulation is not None, driver)


def _warn(message: str) -> None:
    logging.getLogger("abob").warning("%s", message)


def _callback_site(job: Job, registry: Registry, callbacks: Callbacks) -> Site:
    for name in ("knobs", "arms", "reward", "window"):
        if getattr(job, name) != getattr(Job(), name):
            raise AbobError(f"{name} goes with an adapter, not with a Space, apply and measure")
    warn_of_unused(job, registry, ())
    return Site(job, registry, callbacks, callbacks)


def take_charge(
    site: Site, stack: contextlib.ExitStack, interrupts: Interrupts
) -> LiveSystem | SimulatedSystem:
    """Prepare a site, and hold its knobs until `stack` closes."""
    interrupts.during(site.prepare)
    if site.simulation is not None:
        return SimulatedSystem(site.simulation, site.judge())
    return stack.enter_context(site.hold(interrupts))


def carry_out(
    session: Session, executor: Executor, interrupts: Interrupts, simulation: Simulation | None
) -> Result:
    """Take a started session through its rounds and its confirmation, and record how it ended."""
    gain, finished, kept = None, False, False
    try:
        executor.explore()
        if not interrupts.received:
            _require_a_recommendation(session)
            gain, finished = confirm(session, executor.run), True
    except KeyboardInterrupt:
        if not interrupts.received:
            raise
    best = session.planner.best()
    if session.job.keep and gain and gain.verdict == "better" and best:
        # First, since a run that fails on a full disk must not leave its knobs set.
        session.checkpoint()
        executor.keep(best.config)
        kept = True
    regret = _regret(session, simulation) if simulation else []
    return conclude(session, finished=finished, gain=gain, regret=regret, kept=kept)


def _require_a_recommendation(session: Session) -> None:
    if session.planner.best() is None:
        session.checkpoint()
        with RunLog(session.run_dir) as log:
            last = f"SELECT detail FROM rounds WHERE {STEPS} AND detail != '' ORDER BY id DESC"
            if failure := next(log.query(last), None):
                raise AbobError(
                    f"no configuration can be recommended, as none ran cleanly; the last failure: "
                    f"{failure[0]}. The rounds are in {session.run_dir}"
                )


def _regret(session: Session, simulation: Simulation) -> list[tuple[int, Regret]]:
    session.checkpoint()
    with RunLog(session.run_dir) as log:
        return regret_curve(simulation, log)
