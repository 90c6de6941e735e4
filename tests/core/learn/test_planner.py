from abob_core.learn.observation import BASELINE, CHECK, Observation
from abob_core.learn.run_tuner import RunTuner

from abob_core import Int, Space
from abob_core.learn.guards import parse_guard
from abob_core.learn.planner import Planner, Policy


def planner(registry, guards=()):
    space = Space([Int("n", 1, 9)])
    settings = {"partitioner": "grid", "baseline": {"n": 1}, "registry": registry}
    return Planner(RunTuner(space, "tsallis", seed=0, **settings), Policy(0.0, 3, 4, guards))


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
    plan.take_over()
    assert plan.started == 0
    assert [plan.next_trial(), plan.next_trial()] == left
    assert plan.next_trial().id == 2


def test_a_candidate_that_does_harm_gives_way_even_if_that_is_reported_late(registry):
    confirmations = taught(planner(registry)).confirmations()
    first = next(confirmations)
    trial = next(trial for trial in first.ask()[0] if trial.arm != BASELINE)
    harm = Observation("breach", late=True)
    assert first.assess(trial, Observation("ok", 1.0, late=True)) is None
    assert [first.tell(0, trial, first.assess(trial, harm)) for _ in range(3)] == [
        True,
        True,
        False,
    ]
    assert (first.best.config, first.ask(), first.gain("maximize")) == ({"n": 9}, [], None)
    assert next(confirmations).best.config["n"] < 9
