"""Builds a run's planner: anew from its job, or again from its log."""

import logging
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any

from abob_core.errors import AbobError
from abob_core.job.guards import parse_guard
from abob_core.job.job import Job, signal_names
from abob_core.learn.observation import BASELINE, Observation, Role
from abob_core.learn.planner import Planner, Policy
from abob_core.learn.run_tuner import RunTuner
from abob_core.plugin.registry import Registry
from abob_core.plugin.system_protocols import Metric
from abob_core.run.session.earlier_runs import learn_from, rejudge
from abob_core.runlog.reader import RunLog
from abob_core.runlog.schema import STEPS, InForce, Round, reading
from abob_core.space.datatypes import State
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
    _require_baseline(job, baseline)
    _check_restarts(job, space, baseline)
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
    _require_an_arm(tuner)
    planner = Planner(tuner, _policy(job.settings(), simulated))
    planner.expect(job.steps)
    for folder in job.learn_from:
        learn_from(planner, folder, metric.name)
    return planner


def _require_baseline(job: Job, baseline: Config | None) -> None:
    relative = [f"the guard '{guard}'" for guard in job.guards if guard.relative]
    if not baseline and (needs := relative + ["hours"] * bool(job.hours)):
        raise AbobError(f"{needs[0]} needs a baseline, and this run has none")


def _check_restarts(job: Job, space: Space, baseline: Config | None) -> None:
    names = ", ".join(knob.name for knob in space.knobs if knob.restart)
    if names and not baseline:
        raise AbobError(f"knobs that need a restart need a baseline too, to go back to: {names}")
    if names and job.max_restarts < 2 + job.keep:
        _log.warning("max_restarts allows no change and its undoing, so these stay: %s", names)


def _require_an_arm(tuner: RunTuner) -> None:
    if (eligible := tuner.eligible()) is not None and not eligible.any():
        raise AbobError(
            f"none of the {len(eligible):,} configurations lies within the rules and the step "
            "limits; loosen them, or let auto grow new ones from the baseline"
        )
    if tuner.limits is not None and (stuck := tuner.limits.stuck()):
        _log.warning("max_step is less than one step of %s", ", ".join(stuck))


def load_planner(
    log: RunLog, registry: Registry, where: Callable[[Config], bool] | None = None
) -> Planner:
    """Load the last checkpoint, and go through the rounds that came after it."""
    with reading(log.folder):
        state, arms = log.fact("checkpoint"), log.space
        whole = {"format": 1, "space": arms.state(), "setup": log.fact("tuner")}
        whole["learnt"] = state["tuner"]
        tuner = RunTuner.from_state(whole, registry=registry, where=where)
        planner = _planner(tuner, log.job, log, state)
        tuner.accept_only(
            lambda new: len(tuner.space) < len(arms) and new == arms[len(tuner.space)]
        )
        rounds = list(log.rounds(f"id > ? AND {STEPS}", state["round"]))
        unended = [trial for trial in log.in_force() if trial.trial is not None]
        _Replay(planner, arms, [*rounds, *unended]).run(rounds, unended)
        for arm in range(len(tuner.space), len(arms)):
            tuner.adopt(arms[arm])
        tuner.accept_only(None)
        if "tally" not in state:
            planner.tally.outcomes = Counter(log.outcomes())
    tuner.events()
    planner.take_over()
    return planner


def amended_planner(old: Planner, job: Job, log: RunLog) -> Planner:
    """Return a planner that goes on from `old` under a job with other guards, rules or limits."""
    _require_baseline(job, old.baseline)
    tuner, state = old.tuner, old.state()
    Rules(job.constraints, job.only_if, tuner.space.names, log.fact("settings")).check(tuner.space)
    clean = log.query("SELECT DISTINCT arm FROM rounds WHERE outcome = 'ok' AND arm NOT NULL")
    state["clean"] = [arm for (arm,) in clean] if job.max_changes or job.max_step else []
    guarded = tuple(old.policy.guards) != job.guards
    if guarded:
        state["limits"]["rounds"] = []
    planner = _planner(tuner, job.settings(), log, state)
    _require_an_arm(tuner)
    if guarded:
        rejudge(planner, log)
    planner.take_over()
    return planner


def _planner(tuner: RunTuner, job: Mapping[str, Any], log: RunLog, state: State) -> Planner:
    texts = job.get("constraints", ()), job.get("only_if", ())
    rules = Rules(*texts, tuner.space.names, log.fact("settings"))
    tuner.follow(rules, job.get("max_changes"), job.get("max_step"))
    planner = Planner(tuner, _policy(job, log.fact("simulated")))
    planner.load(state)
    return planner


class _Replay:
    """Asks again for each trial as it was asked for: by its host, and in or out of the hours."""

    def __init__(self, planner: Planner, arms: Space, trials: list[Round | InForce]) -> None:
        self._planner, self._arms = planner, arms
        self._known = {past.trial: past for past in trials}

    def run(self, rounds: list[Round], unended: list[InForce]) -> None:
        for past in rounds:
            same = self._ask(past.asked, past.trial or 0, past.arm, past.role)
            facts = past.outcome if same else "discarded", past.value, past.metrics, past.detail
            self._planner.tell(past.trial or 0, Observation(*facts, told=past.told, host=past.host))
        for trial in sorted(unended, key=lambda own: own.trial or 0):
            number = trial.trial or 0
            if number >= self._planner.asked or number in self._planner.waiting:
                self._ask(number + 1, number, trial.arm, trial.role)

    def _ask(self, asked: int, number: int, arm: int | None, role: Role | None) -> bool:
        """Ask until there are `asked` trials. Say whether trial `number` can be what was logged."""
        planner, arm = self._planner, BASELINE if arm is None else arm
        while planner.asked < asked:
            known = self._known.get(planner.asked)
            planner.ask(known.host if known else None, known is not None and known.role == "rest")
        if (planner.pending(number).arm, planner.role(number)) == (arm, role):
            return True
        # Another version of a bandit may choose otherwise, and so may a search without its `where`.
        for added in range(len(planner.tuner.space), arm + 1):
            planner.tuner.adopt(self._arms[added])
        planner.reassign(number, arm, role)
        # A fixed list's bandits weigh a round by the chance that they gave it.
        return planner.tuner.grows or role is not None


def _policy(job: Mapping[str, Any], simulated: bool) -> Policy:
    guards = tuple(map(parse_guard, job["guards"]))
    # Leaving the best in place may take one more, after the confirmation.
    restarts = job.get("max_restarts", 0) - job["keep"]
    rest = guards, signal_names(job.get("context", ())), simulated, restarts
    return Policy(job["baseline_share"], job["max_failures"], job["confirm"], *rest)
