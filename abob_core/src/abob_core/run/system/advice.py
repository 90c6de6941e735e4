"""Gathers what a job's adapters and reward sources advise, under the job's names for things."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from abob_core.errors import naming
from abob_core.job.combination import prefixed
from abob_core.job.job import Job
from abob_core.learn.guards import amended, parse_guard
from abob_core.plugin.system_protocols import Advises
from abob_core.run.system.combined_source import CombinedSource
from abob_core.safety.combined_applier import parts_of
from abob_core.space.expressions import with_prefix


def advised(job: Job, applier: Any, source: Any) -> tuple[Job, dict[str, str]]:
    """Add the appliers' constraints and the sources' guards to a job. Return their reasons too.

    Doing so twice changes nothing more.
    """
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
            guards.append(replace(guard, metric=metric))
    rules = tuple(dict.fromkeys([*constraints, *job.constraints]))
    return replace(job, constraints=rules, guards=amended(guards, job.guards)), reasons
