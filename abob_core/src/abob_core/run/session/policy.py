"""Picks out the part of a job that the planner follows."""

import logging
from collections.abc import Mapping
from typing import Any

from abob_core.errors import AbobError
from abob_core.job.guards import parse_guard
from abob_core.job.job import Job, signal_names
from abob_core.learn.checkpoint import Policy
from abob_core.learn.step_limits import stuck_knobs
from abob_core.space.rules import Rules
from abob_core.space.space import Space
from abob_core.space.values import Config

_log = logging.getLogger("abob")


def policy_of(
    job: Mapping[str, Any], space: Space, settings: Mapping[str, Any], simulated: bool
) -> Policy:
    """Take a job as it is stored, in any format. `settings` is all that the applier read."""
    return Policy(
        baseline_share=job["baseline_share"],
        confirm=job["confirm"],
        guards=tuple(map(parse_guard, job["guards"])),
        signals=signal_names(job.get("context", ())),
        rules=Rules(job.get("constraints", ()), job.get("only_if", ()), space.names, settings),
        max_changes=job.get("max_changes"),
        max_step=job.get("max_step"),
        max_failures=job["max_failures"],
        # Leaving the best in place may take one more, after the confirmation.
        max_restarts=job.get("max_restarts", 0) - job["keep"],
        simulated=simulated,
    )


def checked_policy(
    job: Job, space: Space, baseline: Config | None, settings: Mapping[str, Any], simulated: bool
) -> Policy:
    """Like `policy_of`, for a new or an amended job. Fail if the run cannot follow it."""
    relative = [f"the guard '{guard}'" for guard in job.guards if guard.relative]
    if not baseline and (needs := relative + ["hours"] * bool(job.hours)):
        raise AbobError(f"{needs[0]} needs a baseline, and this run has none")
    restarts = ", ".join(knob.name for knob in space.knobs if knob.restart)
    if restarts and not baseline:
        raise AbobError(f"knobs that need a restart need a baseline too, to go back to: {restarts}")
    if restarts and job.max_restarts < 2 + job.keep:
        _log.warning("max_restarts allows no change and its undoing, so these stay: %s", restarts)
    if job.max_step and (stuck := stuck_knobs(space, job.max_step)):
        _log.warning("max_step is less than one step of %s", ", ".join(stuck))
    policy = policy_of(job.settings(), space, settings, simulated)
    if policy.rules:
        policy.rules.check(space)
    return policy
