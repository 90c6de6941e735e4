import pickle

import pytest

from abob_core import Int, Space
from abob_core.learn.bandits.learner import Setup
from abob_core.learn.checkpoint import Policy
from abob_core.learn.guards import parse_guard, verdict
from abob_core.learn.planner import Planner
from abob_core.learn.rounds import BASELINE, CHECK, Observation


def planner(registry, guards=()):
    bandit = {"parent": "tsallis", "child": "tsallis", "partitioner": "grid", "options": {}}
    rest = {"direction": "maximize", "seed": 0, "reward_range": None, "horizon": None}
    policy = Policy(confirm=4, max_failures=3, guards=guards)
    setup = Setup(baseline={"n": 1}, **bandit, **rest)
    return Planner.new(Space([Int("n", 1, 9)]), setup, policy, registry)


def taught(plan, rounds=200):
    for _ in range(rounds):
        trial = plan.ask()
        plan.tell(trial.id, Observation("ok", float(trial.config["n"])))
    return plan


def test_a_lone_host_is_checked_only_under_guards_and_a_fleets_host_always(registry):
    assert not planner(registry).checks(None)
    assert [
        trial.arm for trial in planner(registry, guards=[parse_guard("a < 1")]).checks(None)
    ] == [BASELINE]
    assert [trial.id for trial in planner(registry).checks("h1")] == [CHECK] * 3


def test_a_host_whose_baseline_always_fails_must_stop(registry):
    plan, refusal = planner(registry), Observation("refused", detail="no", host="h1")
    reasons = [plan.tell(trial.id, refusal).stop for trial in plan.checks("h1")]
    assert reasons == [None, None, "its own baseline fails: no"]


def test_failures_in_a_row_are_counted_for_each_host(registry):
    plan = planner(registry)
    rulings = [plan.tell(plan.ask(h).id, Observation("refused", host=h)) for h in "ababa"]
    assert [ruling.stop is not None for ruling in rulings] == [False] * 4 + [True]


def test_after_a_restart_pending_trials_come_first(registry):
    plan = planner(registry)
    left = [plan.ask(), plan.ask()]
    with plan.catching_up(plan.space):
        pass
    assert plan.started == 0
    assert [plan.ask(), plan.ask()] == left
    assert plan.ask().id == 2


def confirm(plan, confirmation, observe):
    """Run a confirmation to its end, and return each round's configuration and role."""
    rounds = []
    while series := confirmation.ask():
        for trial in series[0]:
            new = plan.note("confirm", trial.arm, seen := observe(len(rounds), trial))
            rounds.append((trial.config["n"], new.role))
            if not confirmation.tell(0, new, seen.late):
                break
    return rounds


@pytest.mark.parametrize("late", [False, True])
def test_a_candidate_that_does_harm_gives_way_even_if_that_is_reported_late(registry, late):
    plan = taught(planner(registry))
    confirmations = plan.confirmations()
    first = next(confirmations)

    def observe(_, trial):
        return Observation("breach", late=late) if trial.config["n"] == 9 else Observation("ok", 1)

    assert [n for n, _ in confirm(plan, first, observe)].count(9) == 3
    assert (first.best.config, first.gain("maximize")) == ({"n": 9}, None)
    assert next(confirmations).best.config["n"] < 9


def test_the_confirmation_sits_out_an_incident_as_the_steps_do(registry):
    plan = taught(planner(registry))
    confirmation = next(plan.confirmations())

    def observe(now, trial):
        return Observation("breach") if 2 <= now < 9 else Observation("ok", trial.config["n"])

    rounds = confirm(plan, confirmation, observe)
    assert rounds[4:11] == [(1, "hold")] * 7
    assert [kind for kind, _ in plan.news()[0]] == ["hold", "recovered"]
    assert confirmation.gain("maximize").ratio == pytest.approx(9)


def test_a_trial_carries_what_a_distant_host_needs_for_the_verdict(registry):
    guards = [parse_guard("p99 < 2 * baseline"), parse_guard("errors < 1")]
    plan = planner(registry, guards)
    for check in plan.checks("h1"):
        plan.tell(check.id, Observation("ok", 1, {"p99": 10, "errors": 0}, host="h1"))
    trial = next(trial for _ in range(9) if (trial := plan.ask("h1")).config != {"n": 1})
    reference = pickle.loads(pickle.dumps(trial)).reference
    seen = verdict(guards, Observation("ok", 5, {"p99": 21, "errors": 3}), reference)
    assert (seen.outcome, seen.judged) == ("breach", True)
    assert "where the baseline had 10; errors was 3" in seen.detail
