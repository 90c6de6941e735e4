"""Chooses and builds the reward sources that a job names."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from abob_core.errors import AbobError
from abob_core.job.combination import members
from abob_core.job.job import Job
from abob_core.job.plugin_options import selectable
from abob_core.plugin.descriptors import ApplierPlugin, RewardSourcePlugin
from abob_core.plugin.registry import Registry
from abob_core.plugin.system_protocols import RewardSource, Simulation
from abob_core.run.system.combined_source import CombinedSource
from abob_core.safety.adapter_builder import build

Appliers = Sequence[tuple[ApplierPlugin, Any]]


def reward_sources(job: Job, registry: Registry) -> list[RewardSourcePlugin]:
    """Return the sources that the job names, or that its options select, or the adapters' own."""
    selected = [
        source.name
        for source in selectable(registry)
        if job.options.get(source.name, {}).get(str(source.selected_by)) is not None
    ]
    if job.reward is None and len(selected) > 1:
        raise AbobError(
            f"there are options for {' and '.join(selected)}; pick one with --reward, or give "
            f"--reward {'+'.join(selected)}"
        )
    own = [name for name in members(job.adapter) if name in registry.names(RewardSourcePlugin)]
    if not (names := members(job.reward) or selected or own):
        flags = [f"--{str(s.selected_by).replace('_', '-')}" for s in selectable(registry)]
        ways = " or ".join([*flags, f"--reward ({', '.join(registry.names(RewardSourcePlugin))})"])
        raise AbobError(f"the adapter {job.adapter!r} measures nothing itself; give {ways}")
    return [registry.get(RewardSourcePlugin, name) for name in names]


def as_seen_by(plugins: Sequence[str], job: Job, rewards: Sequence[RewardSourcePlugin]) -> Job:
    """Return the job with the metric as these plugins are to know it.

    A source may call its only number by the job's metric, so one of several is told of that only
    if the metric begins with its name.
    """
    if len(rewards) == 1:
        return job
    owner, _, own = (job.reported_metric or "").partition(":")
    return replace(job, metric=own if own and owner in plugins else None)


def build_source(job: Job, rewards: Sequence[RewardSourcePlugin], appliers: Appliers) -> Any:
    """Return what measures the job, without entering it. It may be an applier too."""
    parts = {}
    for reward in rewards:
        own = as_seen_by([reward.name], job.parts().get(f"{reward.name}:", job), rewards)
        parts[reward.name] = _one(own, reward, appliers)
    return (
        parts[rewards[0].name] if len(rewards) == len(appliers) == 1 else CombinedSource(parts, job)
    )


def _one(job: Job, reward: RewardSourcePlugin, appliers: Appliers) -> Any:
    twins = (a for p, a in appliers if (p.factory, p.name) == (reward.factory, reward.name))
    if (source := next(twins, None)) is None:
        source = build(reward, job)
        if any(isinstance(part, Simulation) for part in (source, appliers[0][1])):
            raise AbobError(
                f"{job.adapter!r} cannot be measured by {reward.name!r}: one is simulated"
            )
    if not isinstance(source, RewardSource | Simulation):
        raise AbobError(f"the reward source {reward.name!r} needs the method measure(window)")
    return source
