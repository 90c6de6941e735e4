"""The default algorithm, through the tuner, on small systems whose best arm is known."""

import json
from collections import Counter

import numpy as np
import pytest

from abob_core import Choice, Int, Space, Tuner

GRID = Space([Int("x", 0, 7), Int("y", 0, 7)])


def hill(config, x=5, y=2):
    return 100 / (1 + ((config["x"] - x) ** 2 + (config["y"] - y) ** 2) / 6)


@pytest.fixture
def make(registry):
    def tuner(space=GRID, algo="auto", seed=0, **settings):
        return Tuner(space, algo, seed=seed, partitioner="grid", registry=registry, **settings)

    return tuner


@pytest.fixture
def noisy():
    rng = np.random.default_rng(7)
    return lambda value: value * rng.lognormal(0, 0.04)


def play(tuner, metric, rounds, batch=1):
    """Return the configurations tried. A metric of None is a failure."""
    tried = []
    for _ in range(rounds):
        trials = [tuner.ask() for _ in range(batch)]
        tried += [trial.config for trial in trials]
        for trial in reversed(trials):
            value = metric(trial.config)
            tuner.fail(trial) if value is None else tuner.tell(trial, value)
    return tried


def mean(configs, metric=hill):
    return np.mean([metric(config) for config in configs])


def changes(tuner):
    return [kind for kind, _ in tuner.events()].count("change")


def test_the_default_is_auto_and_starts_from_the_baseline(registry):
    tuner = Tuner(GRID, baseline={"x": 3, "y": 6}, partitioner="grid", registry=registry)
    assert tuner.state()["setup"]["child"] == "auto"
    assert tuner.ask().config == {"x": 3, "y": 6}


@pytest.mark.parametrize(
    ("direction", "form"),
    [
        ("maximize", lambda value: value * 1e-12),
        ("minimize", lambda value: 1e15 / value),
        ("maximize", lambda value: -1 / value),
        ("minimize", lambda value: -value),
        ("maximize", lambda value: value - 50),
        ("minimize", lambda value: 100 - value),
        ("maximize", lambda value: max(value - 30, 0)),
        ("maximize", lambda value: value + 1e6),
    ],
    ids=["tiny", "huge", "negative", "negated", "both signs", "about zero", "zeros", "offset"],
)
def test_it_learns_a_metric_of_any_sign_and_scale(make, noisy, direction, form):
    tuner = make(direction=direction)
    tried = play(tuner, lambda config: form(noisy(hill(config))), 120)
    assert mean(tried[-40:]) > 90
    assert tuner.best().config == {"x": 5, "y": 2}


def test_a_switch_is_reported_once_and_followed(make, noisy):
    tuner = make()
    play(tuner, lambda config: noisy(hill(config)), 150)
    assert changes(tuner) == 0
    tried = play(tuner, lambda config: noisy(hill(config, 1, 6)), 100)
    assert changes(tuner) == 1
    assert mean(tried[-50:], lambda config: hill(config, 1, 6)) > 90


def test_a_switch_that_leaves_the_best_arm_as_it_was_is_found(make, noisy):
    def other(config):
        return 100 * hill(config, 1, 6) / hill({"x": 5, "y": 2}, 1, 6)

    tuner = make(algo="gp")
    play(tuner, lambda config: noisy(hill(config)), 100)
    play(tuner, lambda config: noisy(other(config)), 250)
    assert changes(tuner) == 1
    assert tuner.best().config == {"x": 1, "y": 6}


def test_a_workload_that_returns_costs_less_than_a_new_one(make, noisy):
    lost = np.zeros(4)
    for seed in range(4):
        tuner = make(algo="gp", seed=seed)
        for spell, (x, y, level) in enumerate([(5, 2, 1), (1, 6, 3)] * 2):
            tried = play(tuner, lambda c, x=x, y=y, level=level: noisy(level * hill(c, x, y)), 100)
            lost[spell] += 100 - np.mean([hill(config, x, y) for config in tried])
    assert max(lost[2:]) < 0.7 * lost[1]


def test_it_follows_a_slow_drift(make, noisy):
    tuner, earned = make(), []
    for x in np.linspace(0, 7, 600):
        (config,) = play(tuner, lambda config, x=x: noisy(hill(config, x)), 1)
        earned.append(hill(config, x))
    assert np.mean(earned[100:]) > 80


def test_on_a_steady_workload_regret_falls_and_no_change_is_seen(make, noisy):
    tuner = make()
    tried = play(tuner, lambda config: noisy(hill(config)), 2000)
    assert changes(tuner) == 0
    assert mean(tried[:100]) < 99 < min(mean(tried[100:500]), mean(tried[500:]))
    assert len(json.dumps(tuner.state()["learnt"]["bandit"])) < 30_000


@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_wild_outliers_are_not_taken_for_changes_or_for_the_best(make, noisy, factor):
    tuner, rounds = make(), iter(range(300))
    tried = play(tuner, lambda c: noisy(hill(c)) * (factor if next(rounds) % 37 == 5 else 1), 300)
    assert changes(tuner) == 0
    assert mean(tried[-150:]) > 93


def test_it_finds_the_best_of_unordered_choices(make, noisy):
    speeds = dict(zip("abcdef", [1, 0.5, 2, 0.3, 1.2, 0.7], strict=True))
    space = Space([Choice("mode", list(speeds)), Int("x", 0, 7), Int("y", 0, 3)])
    tuner = make(space)
    play(tuner, lambda config: noisy(speeds[config["mode"]] * hill(config)), 100)
    assert tuner.best().config == {"mode": "c", "x": 5, "y": 2}


def test_it_finds_the_few_switches_that_matter_among_many(make, noisy):
    rows = np.random.default_rng(0).integers(2, size=(1000, 20)).tolist()
    space = Space.from_configs([{f"k{i}": bit for i, bit in enumerate(row)} for row in rows])

    def seconds(config):
        return 5 ** config["k3"] * 2 ** config["k8"] * (3 - 2 * config["k11"] * config["k17"])

    tried = play(make(space, direction="minimize"), lambda config: noisy(seconds(config)), 80)
    assert np.mean([seconds(config) == 1 for config in tried[-40:]]) > 0.85


def test_it_keeps_out_of_a_region_that_fails(make, noisy):
    tried = play(make(), lambda c: None if c["x"] > 4 else noisy(hill(c)), 200)
    assert sum(config["x"] > 4 for config in tried) < 16
    assert Counter((c["x"], c["y"]) for c in tried).most_common(1)[0][0] == (4, 2)


def test_it_leaves_a_favourite_that_starts_to_fail(make, noisy):
    tuner, best = make(), {"x": 5, "y": 2}
    assert play(tuner, lambda config: noisy(hill(config)), 150).count(best) > 100
    tried = play(tuner, lambda config: None if config == best else noisy(hill(config)), 100)
    assert tried.count(best) < 15


def test_it_finds_a_needle_in_rewards_of_zero_and_one(make):
    rng, tuner = np.random.default_rng(0), make(Space([Int("x", 0, 31)]))
    tried = play(tuner, lambda c: float(rng.random() < (0.65 if c["x"] == 19 else 0.35)), 1500)
    assert tried[-300:].count({"x": 19}) > 240


@pytest.mark.parametrize(("hosts", "rounds"), [(10, 12), (300, 3)])
def test_a_fleet_spreads_out_and_then_gathers_on_the_best(make, noisy, hosts, rounds):
    space = Space([Int("x", 0, 15), Int("y", 0, 15)])
    tried = play(make(space), lambda config: noisy(hill(config)), rounds, hosts)
    assert len({tuple(config.values()) for config in tried[:hosts]}) == min(hosts, len(space))
    assert mean(tried[-hosts:]) > 85


def test_pending_trials_push_the_next_ones_elsewhere(make, noisy):
    tuner = make(algo="gp")
    play(tuner, lambda config: noisy(hill(config)), 4)
    assert len({tuner.ask().arm for _ in range(8)}) >= 7


def test_discarded_trials_leave_nothing_pending(make):
    tuner = make()
    for trial in [tuner.ask() for _ in range(5)]:
        tuner.discard(trial)
    assert tuner.state()["learnt"]["bandit"]["pending"] == []


def test_results_from_before_a_change_do_not_undo_it(make, noisy):
    tuner = make(algo="gp")
    play(tuner, lambda config: noisy(hill(config)), 100)
    late = [tuner.ask() for _ in range(10)]
    play(tuner, lambda config: noisy(hill(config)) / 5, 10)
    for trial in late:
        tuner.tell(trial, noisy(hill(trial.config)))
    assert changes(tuner) == 1


@pytest.mark.parametrize("side", [8, 80], ids=["all arms", "a pool of arms"])
def test_a_resumed_run_is_bit_identical(make, noisy, registry, side):
    space = Space([Int("x", 0, side - 1), Int("y", 0, side - 1)], arms=side**2)
    tuner, rng = make(space, clusters=2), np.random.default_rng(1)
    twin, pending = make(space, clusters=2), []
    for step in range(160):
        if step % 23 == 3:
            twin = Tuner.from_state(json.loads(json.dumps(twin.state())), registry=registry)
        allowed = rng.random(len(space)) < 0.5 if step % 5 == 0 else None
        pending.append(tuner.ask(allowed))
        assert twin.ask(allowed) == pending[-1]
        if len(pending) > 3:
            trial = pending.pop(rng.integers(4))
            value = noisy(hill(trial.config)) * (20 if step > 90 else 1) * (step != 130)
            for each in (tuner, twin):
                each.fail(trial) if step % 17 == 0 else each.tell(trial, value)
    assert changes(tuner) > 0
    assert twin.state() == tuner.state()
