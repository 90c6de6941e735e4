"""Gathers what a job's adapters and reward sources advise, under the job's names for things."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from abob_core.job.combination import prefixed
from abob_core.job.guards import amended, parse_guard
from abob_core.job.job import Job
from abob_core.plugin.system_protocols import Advice, Advises
from abob_core.run.system.combined_source import CombinedSource
from abob_core.safety.combined_applier import naming, parts_of
from abob_core.space.expressions import with_prefix


def gathered(applier: Any, source: Any) -> Advice:
    """Return the appliers' reasons and constraints, and the sources' guards."""
    reasons: dict[str, str] = {}
    constraints, guards = [], []
    for prefix, part in parts_of(applier).items():
        if isinstance(part, Advises):
            with naming(prefix):
                own = part.advice()
            reasons |= prefixed(prefix, own.reasons)
            names = list(part.read()) if prefix and own.constraints else []
            constraints += [with_prefix(rule, prefix, names) for rule in own.constraints]
    sources: Mapping[str, Any] = {"": source}
    if combined := isinstance(source, CombinedSource):
        source.metrics()
        sources = source.parts
    for name, part in sources.items():
        for guard in map(parse_guard, part.advice().guards if isinstance(part, Advises) else ()):
            metric = source.names(name, guard.metric)[0] if combined else guard.metric
            guards.append(str(replace(guard, metric=metric)))
    return Advice(reasons=reasons, constraints=constraints, guards=guards)


def advised(job: Job, advice: Advice) -> Job:
    """Add the advice to a job. Doing so twice changes nothing more."""
    constraints = tuple(dict.fromkeys([*advice.constraints, *job.constraints]))
    guards = amended(list(map(parse_guard, advice.guards)), job.guards)
    return replace(job, constraints=constraints, guards=guards) if advice != Advice() else job
