"""Builds the applier and the reward source that a job names."""

import contextlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

from abob_core.errors import AbobError, naming
from abob_core.job.combination import members, within
from abob_core.job.job import Job
from abob_core.learn.seeds import Stream, generator
from abob_core.plugin.descriptors import ApplierPlugin, Descriptor
from abob_core.plugin.options import instantiate
from abob_core.plugin.registry import Registry
from abob_core.plugin.system_protocols import Applier, Simulation, SystemContext, Target
from abob_core.safety.combined_applier import CombinedApplier

T = TypeVar("T")


def applier_plugins(job: Job, registry: Registry) -> list[ApplierPlugin]:
    """Return the descriptors of the job's adapters."""
    if job.adapter is None:
        choices = ", ".join(registry.names(ApplierPlugin)) or "none is installed"
        raise AbobError(f"name the system to tune with --adapter ({choices}), or give a job file")
    return [registry.get(ApplierPlugin, name) for name in members(job.adapter)]


def build(plugin: Descriptor, job: Job, targets: Mapping[str, Target] | None = None) -> Any:
    """Call the factory of an applier or a reward source."""
    context = SystemContext(
        options=instantiate(plugin.options, plugin.name, job.options.get(plugin.name, {})),
        knobs=job.named_knobs,
        arms=job.arms,
        metric=job.reported_metric,
        direction=job.direction,
        rng=generator(job.seed or 0, Stream.SYSTEM),
        directory=job.directory or Path(),
        adapter=job.adapter,
        targets=targets or {},
        run_dir=job.run_dir,
    )
    return plugin.factory(context)


def build_applier(
    job: Job, registry: Registry, targets: Mapping[str, Target] | None = None
) -> Applier | Simulation:
    """Build the job's applier, without entering it."""
    parts = {}
    for plugin, (prefix, own) in zip(
        applier_plugins(job, registry), job.parts().items(), strict=True
    ):
        with naming(prefix):
            parts[prefix] = built = build(plugin, own, within(prefix, targets or {}))
        if not isinstance(built, Applier | Simulation):
            raise AbobError(f"the adapter {plugin.name!r} needs the methods knobs, read and apply")
        if not prefix:
            return built
        if isinstance(built, Simulation):
            raise AbobError(f"{plugin.name!r} is simulated, so it cannot join another adapter")
    return CombinedApplier(parts)


def entered(stack: contextlib.ExitStack, part: T) -> T:
    """Enter `part` if it is a context manager. It cannot swallow an error on leaving."""
    if isinstance(part, contextlib.AbstractContextManager):
        part.__enter__()

        def leave(*failure: Any) -> None:
            part.__exit__(*failure)

        stack.push(leave)
    return part
