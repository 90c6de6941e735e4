"""Plans a new run, and writes its folder."""

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from importlib import metadata
from pathlib import Path
from typing import Any

from abob_core.errors import AbobError
from abob_core.job.job import Job
from abob_core.learn.planner import Planner
from abob_core.plugin.descriptors import RewardSourcePlugin
from abob_core.plugin.registry import Registry
from abob_core.plugin.system_protocols import Metric
from abob_core.run.session.budget import Budget
from abob_core.run.session.catching_up import new_planner
from abob_core.run.system.source_builder import reward_sources
from abob_core.runlog.writer import RunWriter, new_run_dir
from abob_core.safety.adapter_builder import applier_plugins
from abob_core.space.datatypes import State
from abob_core.space.knobs import knob_state
from abob_core.space.space import Space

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
    tuner = planner.tuner
    job = replace(job, run_dir=new_run_dir(job.run_dir), seed=tuner.setup["seed"])
    settings = job.redacted(registry)
    facts = {
        "version": version(),
        "job": settings,
        "knobs": list(map(knob_state, tuner.space.knobs)),
        "metrics": list(map(asdict, metrics)),
        "simulated": simulated,
        "settings": dict(baseline or {}),
        "tuner": {**tuner.setup, "options": settings["options"]},
        "budget": asdict(Budget(job.steps, job.duration)),
        "checkpoint": {**planner.state(), "round": 0},
        **({} if simulated else _system(job, registry)),
        **({"driver": driver} if driver else {}),
    }
    with contextlib.ExitStack() as on_failure:
        writer = RunWriter(Path(str(job.run_dir)))
        on_failure.callback(writer.close)
        writer.create(facts, tuner.space, tuner.clusters)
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
