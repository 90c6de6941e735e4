"""Knob effects, from rounds that a real tuner chose."""

import math
from dataclasses import replace

import numpy as np
import pytest

from abob_core import Choice, Float, Int, Metric, Space, Tuner
from abob_report.analysis.effects import estimate
from abob_report.analysis.history import History
from abob_report.analysis.smoothness import check_smoothness

GRID = Space([Int("x", 1, 8), Int("y", 1, 8)])
ROUNDS = 400


def history(space, arms, values):
    every, clusters = np.ones(len(arms), bool), np.zeros(len(space), int)
    arms, values = np.array(arms), np.array(values, float)
    return History(space, clusters, Metric("m"), arms, values, every, ~every, np.zeros(0, int))


@pytest.fixture
def played(registry):
    def play(system, seed, space=GRID):
        tuner = Tuner(space, "tsallis", seed=seed, partitioner="grid", registry=registry)
        rng, arms, values = np.random.default_rng(seed), [], []
        for step in range(ROUNDS):
            trial = tuner.ask()
            arms.append(trial.arm)
            values.append(system(trial.config, step / ROUNDS, rng))
            tuner.tell(trial, values[-1])
        return history(space, arms, values)

    return play


def effects(past):
    return {effect.dial.knob.name: effect for effect in estimate(past).effects}


FLAT = {
    "skewed": lambda _, time, rng: rng.lognormal(0, 1),
    "heavy tails": lambda _, time, rng: rng.standard_cauchy(),
    "ramp": lambda _, time, rng: (1 + 3 * time) * rng.lognormal(0, 0.1),
    "jump": lambda _, time, rng: (-5 if time < 0.37 else 5) + rng.normal(),
}


@pytest.mark.parametrize("noise", FLAT)
def test_a_flat_landscape_seldom_shows_an_effect_or_smoothness(played, noise):
    runs = [estimate(played(FLAT[noise], seed)) for seed in range(15)]
    assert sum(any(effect.clear for effect in run.effects) for run in runs) <= 1
    verdicts = [check_smoothness(GRID.coordinates, run.means, 0).verdict for run in runs]
    assert verdicts.count("rough") >= 13


def test_a_small_effect_is_found_at_its_true_size_under_a_large_drift(played):
    def system(config, time, rng):
        return (1 + 3 * time) * (1 + 0.2 * (config["x"] - 1) / 7) * rng.lognormal(0, 0.1)

    runs = [effects(played(system, seed)) for seed in range(15)]
    assert all(run["x"].clear for run in runs)
    assert sum(run["y"].clear for run in runs) <= 1
    rises = [run["x"].shifts[-1] - run["x"].shifts[0] for run in runs]
    assert np.mean(rises) == pytest.approx(math.log(1.2), rel=0.15)


def test_a_knob_that_was_raised_as_the_system_slowed_is_not_blamed():
    rng, time = np.random.default_rng(0), np.linspace(0, 1, 2000)
    x = np.clip(np.round(1 + 7 * time + rng.normal(0, 1.5, len(time))), 1, 8)
    arms = [GRID.nearest({"x": int(own), "y": int(rng.integers(1, 9))}) for own in x]
    values = 5 - 10 * time + 0.2 * x + rng.normal(0, 0.5, len(time))
    assert values[x == 8].mean() < values[x == 1].mean() - 4
    shifts = effects(history(GRID, arms, values))["x"].shifts
    assert shifts[-1] - shifts[0] == pytest.approx(0.2 * 7, rel=0.2)


def test_a_favourite_arm_neither_credits_an_idle_knob_nor_drowns_the_other_arms():
    rng = np.random.default_rng(0)
    arms = [*range(64), *[GRID.nearest({"x": 8, "y": 2})] * 5000]
    rng.shuffle(arms)
    found = effects(history(GRID, arms, [GRID[arm]["x"] - 4 + rng.normal(0, 0.3) for arm in arms]))
    assert (found["x"].clear, found["y"].clear) == (True, False)
    assert found["x"].span == pytest.approx(7, rel=0.1)
    assert found["y"].span < 0.7


def test_after_a_change_the_latest_workload_is_shown_once_it_has_enough_rounds():
    rng = np.random.default_rng(0)
    arms = rng.integers(64, size=600)
    values = [GRID[arm]["x" if step < 500 else "y"] + rng.normal() for step, arm in enumerate(arms)]
    past = replace(history(GRID, arms, values), changes=np.array([500]))
    found = effects(past.latest_workload())
    assert (found["x"].clear, found["y"].clear) == (False, True)
    assert "from round 501" in past.latest_workload().period()[0]

    just_changed = replace(past, changes=np.array([500, 590])).latest_workload()
    assert effects(just_changed)["x"].clear
    assert "average over all" in just_changed.period()[0]


def test_one_wild_value_does_not_hide_an_effect(played):
    past = played(lambda config, _, rng: config["y"] - 4 + rng.normal(), 0)
    past.values[100] = 1e300
    assert effects(past)["y"].clear
    assert effects(past)["y"].span == pytest.approx(7, rel=0.25)


def test_a_needle_that_was_measured_often_is_no_outlier():
    rng = np.random.default_rng(0)
    arms = rng.permutation(np.repeat(np.arange(64), 10))
    values = np.where(arms == 20, 1000, 1) * rng.lognormal(0, 0.05, len(arms))
    assert estimate(history(GRID, arms, values)).means[20] == pytest.approx(1000, rel=0.1)


def test_words_and_booleans_have_effects_too(played):
    def system(config, _, rng):
        return {"a": 0, "b": -3, "c": 1}[config["mode"]] + config["on"] + rng.normal(0, 0.2)

    space = Space([Choice("on", [False, True]), Choice("mode", ["a", "b", "c"]), Float("z", 0, 1)])
    found = effects(played(system, 0, space))
    assert [(name, effect.clear) for name, effect in found.items()] == [
        ("mode", True),
        ("on", True),
        ("z", False),
    ]
    assert np.diff(found["mode"].shifts) == pytest.approx([-3, 4], abs=0.15)


def test_a_lone_switch_has_a_clear_effect(played):
    space = Space([Choice("on", [False, True])])
    found = effects(played(lambda config, _, rng: config["on"] + rng.normal(0, 0.5), 0, space))
    assert found["on"].clear


def test_the_odd_breach_does_not_mark_an_arm_as_harmful():
    past = history(GRID, [3] * 50 + [7, 7, 9, -1], np.ones(54))
    steps = np.arange(54)
    past = replace(past, harmed=np.isin(steps, [0, 50, 52, 53]))
    assert past.harmful_arms().tolist() == [7, 9]


def test_five_rounds_prove_nothing():
    arms = [0, 20, 35, 50, 63]
    found = effects(history(GRID, arms, [GRID[arm]["x"] for arm in arms]))
    assert [effect.clear for effect in found.values()] == [False, False]
