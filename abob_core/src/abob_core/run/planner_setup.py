"""Builds a run's planner: anew from its job, or again from its log."""

import logging
from collections.abc import Callable, Mapping
from typing import Any

from abob_core.errors import AbobError
from abob_core.job.guards import parse_guard
from abob_core.job.job import Job
from abob_core.learn.observation import BASELINE, Observation
from abob_core.learn.planner import Planner, Policy
from abob_core.learn.run_tuner import RunTuner
from abob_core.plugin.registry import Registry
from abob_core.plugin.system_protocols import Metric
from abob_core.runlog.reader import RunLog
from abob_core.runlog.schema import STEPS, Round, reading
from abob_core.space.rules import Rules
from abob_core.space.space import Space
from abob_core.space.values import Config

_log = logging.getLogger("abob")


def tuned_part(settings: Mapping[str, Any] | None, space: Space) -> Config | None:
    """Return the values of the space's knobs, or None if the system told us nothing."""
    if not settings:
        return None
    if missing := [name for name in space.names if name not in settings]:
        raise AbobError(f"the adapter's read() gives no value for {', '.join(missing)}")
    return {name: settings[name] for name in space.names}


def new_planner(
    job: Job,
    registry: Registry,
    space: Space,
    metric: Metric,
    settings: Mapping[str, Any] | None,
    simulated: bool,
) -> Planner:
    """Check the job's rules against the system, whose applier read `settings`, and plan the run."""
    baseline = tuned_part(settings, space)
    rules = Rules(job.constraints, job.only_if, space.names, settings or {})
    if rules:
        rules.check(space)
        space = space if simulated else rules.restrict(space)
        if baseline and (broken := rules.broken(baseline)):
            _log.warning("the baseline breaks %s, so it runs only to be compared with", broken)
    tuner = RunTuner(
        space,
        job.algo,
        metric.direction,
        job.seed,
        parent=job.parent,
        child=job.child,
        partitioner=job.partitioner,
        clusters=job.clusters,
        reward_range=job.reward_range or metric.range,
        baseline=baseline,
        horizon=job.horizon,
        options=job.options,
        registry=registry,
        grow=job.grow and not simulated,
    )
    tuner.follow(rules, job.max_changes, job.max_step)
    tuner.expect(job.steps)
    if (eligible := tuner.eligible()) is not None and not eligible.any():
        raise AbobError(
            f"none of the {len(eligible):,} configurations lies within the rules and the step "
            "limits; loosen them, or let auto grow new ones from the baseline"
        )
    if tuner.limits is not None and (stuck := tuner.limits.stuck()):
        _log.warning("max_step is less than one step of %s", ", ".join(stuck))
    return Planner(tuner, _policy(job.settings()))


def load_planner(
    log: RunLog, registry: Registry, where: Callable[[Config], bool] | None = None
) -> Planner:
    """Load the last checkpoint, and go through the rounds that came after it."""
    with reading(log.folder):
        state, job, arms = log.fact("checkpoint"), log.job, log.space
        whole = {"format": 1, "space": arms.state(), "setup": log.fact("tuner")}
        whole["learnt"] = state["tuner"]
        tuner = RunTuner.from_state(whole, registry=registry, where=where)
        texts = job.get("constraints", ()), job.get("only_if", ())
        rules = Rules(*texts, arms.names, log.fact("settings"))
        tuner.follow(rules, job.get("max_changes"), job.get("max_step"))
        planner = Planner(tuner, _policy(job))
        planner.load(state)
        tuner.accept_only(
            lambda new: len(tuner.space) < len(arms) and new == arms[len(tuner.space)]
        )
        for past in log.rounds(f"id > ? AND {STEPS}", state["round"]):
            _replay(planner, past, arms)
        for arm in range(len(tuner.space), len(arms)):
            tuner.adopt(arms[arm])
        tuner.accept_only(None)
    tuner.events()
    planner.restart()
    return planner


def _replay(planner: Planner, past: Round, arms: Space) -> None:
    while planner.asked < past.asked:
        planner.ask()
    trial, outcome = planner.pending(past.trial or 0), past.outcome
    # Another version of a bandit may choose otherwise, and so may a search without its `where`.
    if trial.arm != (BASELINE if past.arm is None else past.arm):
        if past.arm is None or not planner.tuner.grows:
            outcome = "discarded"
        else:
            for arm in range(len(planner.tuner.space), past.arm + 1):
                planner.tuner.adopt(arms[arm])
            planner.reassign(trial.id, past.arm)
    planner.tell(trial.id, Observation(outcome, past.value, past.metrics, told=past.told))


def _policy(job: Mapping[str, Any]) -> Policy:
    slack = tuple(parse_guard(text).slack for text in job["guards"])
    return Policy(job["baseline_share"], job["max_failures"], job["confirm"], slack)
