"""Plans a new run, and writes its folder."""

import contextlib
import logging
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from importlib import metadata
from pathlib import Path
from typing import Any

from abob_core.errors import AbobError
from abob_core.job.job import Job
from abob_core.learn.bandits.builder import resolve_algo
from abob_core.learn.bandits.learner import Setup
from abob_core.learn.bandits.reward_scale import parse_reward_range
from abob_core.learn.domain import check_baseline
from abob_core.learn.planner import Planner
from abob_core.learn.seeds import fresh_seed
from abob_core.plugin.descriptors import RewardSourcePlugin
from abob_core.plugin.registry import Registry
from abob_core.plugin.system_protocols import Metric
from abob_core.run.session.budget import Budget
from abob_core.run.session.earlier_runs import learn_from
from abob_core.run.session.policy import checked_policy
from abob_core.run.system.source_builder import reward_sources
from abob_core.runlog.writer import RunWriter, new_run_dir
from abob_core.safety.adapter_builder import applier_plugins
from abob_core.space.datatypes import State
from abob_core.space.knobs import knob_state
from abob_core.space.space import Space
from abob_core.space.values import Config

_UNNAMED = RewardSourcePlugin.window


def version() -> str:
    """Return abob's version, from either kind of install."""
    for name in ("abob", "abob-core"):
        with contextlib.suppress(metadata.PackageNotFoundError):
            return metadata.version(name)
    return "unknown"


def with_context(job: Job, metrics: Sequence[Metric]) -> Job:
    """Give a job that names no context the signals that its source offers."""
    guarded = {guard.metric for guard in job.guards}
    offered = [m.name for m in metrics[1:] if m.context and m.name not in guarded]
    return replace(job, context=job.context or tuple(offered))


def tuned_part(settings: Mapping[str, Any] | None, space: Space) -> Config | None:
    """Return the values of the space's knobs, or None if the system told us nothing."""
    if not settings:
        return None
    if missing := [name for name in space.names if name not in settings]:
        raise AbobError(f"the adapter's read() gives no value for {', '.join(missing)}")
    return check_baseline({name: settings[name] for name in space.names}, space)


def new_planner(
    job: Job,
    registry: Registry,
    space: Space,
    metric: Metric,
    settings: Mapping[str, Any] | None,
    simulated: bool,
) -> Planner:
    """Check the job against the system, whose applier read `settings`, and plan the run."""
    baseline = tuned_part(settings, space)
    policy = checked_policy(job, space, baseline, settings or {}, simulated)
    if policy.rules:
        space = space if simulated else policy.rules.restrict(space)
        if baseline and (broken := policy.rules.broken(baseline)):
            logging.getLogger("abob").warning(
                "the baseline breaks %s, so it runs only to be compared with", broken
            )
    parent, child = resolve_algo(job.algo, job.parent, job.child, registry)
    ends = job.reward_range or metric.range
    setup = Setup(
        parent=parent,
        child=child,
        direction=metric.direction,
        seed=fresh_seed() if job.seed is None else job.seed,
        reward_range=ends and parse_reward_range(ends),
        baseline=baseline,
        horizon=job.horizon,
        options=registry.check_options(job.options, Path()),
        grow=job.grow and not simulated,
    )
    planner = Planner.new(space, setup, job.clusters, job.partitioner, policy, registry)
    planner.expect(job.steps, proving=False)
    for folder in job.learn_from:
        learn_from(planner, folder, metric.name)
    return planner


def create_run(
    job: Job,
    registry: Registry,
    space: Space,
    metrics: Sequence[Metric],
    baseline: Mapping[str, Any] | None,
    simulated: bool,
    driver: State | None,
) -> tuple[RunWriter, Planner, Job]:
    """Return the run's writer, its planner, and its job with all that was left open settled."""
    job = with_context(job, metrics)
    planner = new_planner(job, registry, space, metrics[0], baseline, simulated)
    setup = planner.setup()
    job = replace(job, run_dir=new_run_dir(job.run_dir), seed=setup["seed"])
    settings = job.redacted(registry)
    facts = {
        "version": version(),
        "job": settings,
        "knobs": list(map(knob_state, planner.space.knobs)),
        "metrics": list(map(asdict, metrics)),
        "simulated": simulated,
        "settings": dict(baseline or {}),
        "tuner": {**setup, "options": settings["options"]},
        "budget": asdict(Budget(job.steps, job.duration)),
        "checkpoint": planner.state(),
        **({} if simulated else _system(job, registry)),
        **({"driver": driver} if driver else {}),
    }
    with contextlib.ExitStack() as on_failure:
        writer = RunWriter(Path(str(job.run_dir)))
        on_failure.callback(writer.close)
        writer.create(facts, planner.space, planner.clusters)
        on_failure.pop_all()
    return writer, planner, job


def _system(job: Job, registry: Registry) -> State:
    """Return how long a window is, and whether the knobs have a journal or end with the process."""
    facts: State = {"window": job.window, "knobs_outlive": "without a journal"}
    # A fleet's driver need not have the adapter.
    with contextlib.suppress(AbobError):
        if job.adapter is not None:
            in_process = all(plugin.in_process for plugin in applier_plugins(job, registry))
            facts["knobs_outlive"] = None if in_process else "with a journal"
            # A source that names no window of its own may well ignore it, as a command can.
            own = max(source.window for source in reward_sources(job, registry))
            if job.window is None and own != _UNNAMED:
                facts["window"] = own
    return facts
