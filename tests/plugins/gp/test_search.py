"""`auto` and `gp` in a run that grows, on systems whose best configuration is known."""

import json
import math
from dataclasses import replace

import numpy as np
import pytest

from abob_core import Choice, Float, Int, Refused, Space, Tuner, tune
from abob_gp.constraints import Constraints
from harness import rounds_in


def dials(count):
    return [Float(f"k{number}", 0, 1) for number in range(count)]


def run(knobs, baseline, metrics, steps, seed=0, noise=0.05, **job):
    now, rng = {}, np.random.default_rng(seed)

    def measure():
        true = metrics(now)
        true = true if isinstance(true, dict) else {"speed": true}
        return {name: value * rng.lognormal(0, noise) for name, value in true.items()}

    job = {"metric": "speed", "confirm": 0, "partitioner": "grid", "seed": seed, **job}
    parts = {"apply": now.update, "measure": measure, "baseline": baseline}
    result = tune(Space(knobs), **parts, steps=steps, max_failures=steps, **job)
    return result, [past.config for past in rounds_in(result.run_dir)]


def two_matter(config):
    return math.exp(-1.5 * ((config["k0"] - 0.8) ** 2 + (config["k1"] - 0.1) ** 2))


MIDDLE = {knob.name: 0.45 for knob in dials(12)}


def test_it_changes_the_knobs_that_matter_and_leaves_the_rest():
    results = [run(dials(12), MIDDLE, two_matter, 250, seed)[0] for seed in range(4)]
    assert min(two_matter(result.best) for result in results) > 0.95
    assert sum(len(result.changed) - 2 for result in results) <= 2
    # Each is truly worth half. The split is rough, as few rounds change one without the other.
    shares = np.array([[result.changed[name] for name in ("k0", "k1")] for result in results])
    assert shares.min() > 0.15
    assert shares.mean(axis=0) == pytest.approx([0.5, 0.5], abs=0.15)


def test_idle_knobs_take_no_credit_for_a_good_spell():
    def changes(seed):
        rng, level = np.random.default_rng([seed, 1]), [0.0]

        def speed(config):
            level[0] = 0.88 * level[0] + rng.normal(0, 0.03)
            return math.exp(level[0]) * (1.4 if config["k0"] > 0.6 else 1)

        return run(dials(12), MIDDLE, speed, 110, seed, noise=0.065)[0].changed

    runs = [changes(seed) for seed in range(20)]
    assert sum("k0" in changed for changed in runs) >= 19
    assert sum(len(changed.keys() - {"k0"}) for changed in runs) <= 8


def test_in_a_small_space_too_an_idle_knob_stays():
    knobs, start = [Int("n", 1, 6), Int("m", 1, 4), Choice("c", list("abc"))], {"n": 1, "m": 2}
    for seed in range(4):
        result, _ = run(knobs, {**start, "c": "b"}, lambda c: 4 + min(c["n"], 4), 80, seed)
        assert list(result.changed) == ["n"]


def test_knobs_that_help_only_together_are_both_kept():
    knobs = [Choice(name, ["off", "on"]) for name in "abcd"]
    start = dict.fromkeys("abcd", "off")
    result, _ = run(knobs, start, lambda c: 1 + 0.5 * (c["a"] == c["c"] == "on"), 100)
    assert result.changed == pytest.approx({"a": 0.5, "c": 0.5}, abs=0.2)


def test_where_nothing_helps_the_answer_is_the_baseline():
    results = [run(dials(12), MIDDLE, lambda _: 1.0, 120, seed)[0] for seed in range(6)]
    assert [result.keep_baseline for result in results] == [True] * 6


def test_it_reaches_ends_special_values_and_a_baseline_outside_the_range():
    knobs = [
        Int("most", 1, 1_048_576, log=True),
        Float("least", 0.125, 7.77),
        Int("limit", 1, 100, special=[-1]),
        Int("outside", 10, 20),
        Choice("unlisted", ["a", "b"]),
    ]
    start = {"most": 64, "least": 3.0, "limit": 50, "outside": "auto", "unlisted": "c"}

    def speed(c):
        return c["most"] ** 0.1 / c["least"] ** 0.3 * (1.5 if c["limit"] == -1 else 1)

    result, _ = run(knobs, start, speed, 150, noise=0.002)
    assert result.best == {**start, "most": 1_048_576, "least": 0.125, "limit": -1}


def test_a_guarded_metric_is_modelled_so_that_breaches_are_rare(monkeypatch):
    def loaded(c):
        load = c["k0"] + c["k1"] + c["k2"]
        return {"speed": 1 + load, "p99": math.exp(2 * load)}

    def breaches():
        start = dict.fromkeys([knob.name for knob in dials(6)], 0.1)
        results = [
            run(dials(6), start, loaded, 120, s, 0.02, guards=["p99 < 20"])[0] for s in (0, 1)
        ]
        return results, sum(result.outcomes.get("breach", 0) for result in results)

    results, careful = breaches()
    assert all(loaded(r.best)["p99"] < 20 and loaded(r.best)["speed"] > 2.3 for r in results)
    add = Constraints.add
    monkeypatch.setattr(
        Constraints, "add", lambda *args: add(*args[:4], replace(args[4], slack=()))
    )
    assert careful <= min(12, breaches()[1] / 2)


def test_it_keeps_out_of_a_region_that_fails():
    def fragile(config):
        if config["k0"] > 0.7:
            raise Refused("too much")
        return 1 + config["k0"]

    result, _ = run(dials(12), MIDDLE, fragile, 200)
    assert result.outcomes["refused"] <= 10
    assert 0.6 < result.best["k0"] <= 0.7


def test_cliffs_beside_the_baseline_are_met_about_once_each():
    knobs = [*dials(8), *(Choice(f"c{number}", ["on", "off"]) for number in range(4))]
    start = {knob.name: 0.45 if knob.name[0] == "k" else "on" for knob in knobs}

    def speed(config):
        return two_matter(config) * (0.1 if "off" in config.values() else 1)

    result, configs = run(knobs, start, speed, 200)
    assert sum("off" in config.values() for config in configs) <= 12
    assert speed(result.best) > 0.9


@pytest.fixture
def make(registry):
    def tuner(baseline=MIDDLE, algo="auto", count=12, **settings):
        baseline = baseline and dict(list(baseline.items())[:count])
        settings = {"partitioner": "grid", "registry": registry, "seed": 0, **settings}
        return Tuner(Space(dials(count)), algo, baseline=baseline, grow=True, **settings)

    return tuner


def play(tuner, metric, rounds, batch=1):
    rng, tried = np.random.default_rng(rounds), []
    for _ in range(rounds):
        trials = [tuner.ask() for _ in range(batch)]
        tried += [trial.config for trial in trials]
        for trial in reversed(trials):
            tuner.tell(trial, metric(trial.config, rng.lognormal(0, 0.02)))
    return tried


@pytest.mark.parametrize(
    ("direction", "form"),
    [
        ("minimize", lambda value: 1e15 / value),
        ("maximize", lambda value: -1 / value),
        ("maximize", lambda value: value - 0.8),
        ("minimize", lambda value: 1 - value),
        ("maximize", lambda value: value + 1e6),
    ],
    ids=["huge", "negative", "both signs", "about zero", "offset"],
)
def test_it_searches_a_metric_of_any_sign_and_scale(make, direction, form):
    tuner = make(direction=direction, count=4)
    play(tuner, lambda config, noise: form(two_matter(config) * noise), 100)
    assert two_matter(tuner.best().config) > 0.93


def test_it_searches_without_a_baseline(make):
    tuner = make(baseline=None, algo="gp", count=4)
    play(tuner, lambda config, noise: two_matter(config) * noise, 60)
    assert two_matter(tuner.best().config) > 0.95


def test_it_follows_a_change_of_workload(make):
    def other(config):
        return two_matter({"k0": config["k1"], "k1": config["k0"]})

    tuner = make(count=4)
    play(tuner, lambda config, noise: two_matter(config) * noise, 100)
    assert not tuner.events()
    tried = play(tuner, lambda config, noise: other(config) * noise, 101)
    assert [kind for kind, _ in tuner.events()] == ["change"]
    assert np.mean([other(config) for config in tried[-40:]]) > 0.9


def test_a_fleet_spreads_out_and_then_gathers_on_the_best(make):
    tried = play(make(count=4), lambda config, noise: two_matter(config) * noise, 8, batch=20)
    assert len({tuple(config.values()) for config in tried[:20]}) >= 12
    assert np.mean([two_matter(config) for config in tried[-20:]]) > 0.9


def test_a_resumed_search_is_bit_identical(make, registry):
    tuner, twin, rng, pending = make(count=5), make(count=5), np.random.default_rng(1), []
    for step in range(140):
        if step % 13 == 3:
            twin.best() if step > 20 else None
            twin = Tuner.from_state(json.loads(json.dumps(twin.state())), registry=registry)
        allowed = rng.random(len(tuner.space)) < 0.5 if step % 11 == 0 else None
        pending.append(tuner.ask(allowed))
        assert twin.ask(allowed) == pending[-1]
        if len(pending) > 3:
            trial = pending.pop(rng.integers(4))
            value = two_matter(trial.config) * rng.lognormal(0, 0.02) * (9 if step > 90 else 1)
            for each in (tuner, twin):
                each.fail(trial) if step % 17 == 0 else each.tell(trial, value * (step != 120))
    assert tuner.events()
    assert twin.state() == tuner.state()


@pytest.mark.parametrize("seed", range(3))
def test_a_tempting_value_that_breaches_does_not_hold_up_the_search(seed):
    now, rng = {"level": 12}, np.random.default_rng(seed)

    def measure():
        level = now["level"]
        return {"time": 1.2**level * rng.lognormal(0, 0.05), "size": 1 + 0.13 / level**0.7}

    job = {"metric": "time", "direction": "minimize", "guards": ["size < 1.06 * baseline"]}
    space, start = Space([Int("level", 1, 12)]), dict(now)
    result = tune(
        space, apply=now.update, measure=measure, baseline=start, steps=25, seed=seed, **job
    )
    assert result.outcomes["breach"] >= 1
    assert result.best["level"] in (2, 3, 4)


def test_a_plain_gain_is_recommended_though_its_leanest_arm_has_few_rounds():
    start = {f"k{number}": 1.0 for number in range(12)}
    space, rng = (
        Space([Float(name, 1.0, 20.0, log=True) for name in start]),
        np.random.default_rng(0),
    )
    tuner = Tuner(space, "gp", "minimize", 0, partitioner="grid", baseline=start, grow=True)

    def show(config, *values):
        for value in values:
            tuner.tell(tuner.adopt(start | config), value)

    for turn in range(12):
        show({}, 17 * rng.lognormal(0, 0.07))
        for _ in range(4):
            passengers = {f"k{n}": float(rng.integers(2, 4)) for n in (1, 2, 3)}
            show({"k0": 10.0, **passengers}, 15.5 * rng.lognormal(0, 0.07))
        show({"k0": 20.0}, *[16.0] * (turn % 3 == 2))
    assert tuner.best().config["k0"] >= 10


def test_a_huge_gain_stands_though_the_fast_side_has_turned_noisy():
    """These are zstd's milliseconds on a machine that grew busy. Level 19 is the baseline."""
    first = [(19, 0, 419), (17, 1, 296), (11, 1, 110), (4, 1, 9.4), (2, 0, 36), (1, 1, 20)]
    first += [(3, 1, 9.6), (2, 1, 7.2), (5, 1, 13.9), (2, 1, 5.7), (2, 1, 6.7), (2, 1, 5.6)]
    middle = [5.3, 5.3, 5.4, 5.6, 5.6, 5.5, 13.4, 9.6, 6.1, 12.3, 5.2, 24.3, 5.6, 12, 5.9, 20.1]
    rounds = [*first, (19, 0, 221), *((2, 1, ms) for ms in middle)]
    rounds += [(4, 1, 25.7), (3, 1, 10.2), (3, 1, 13.6), (19, 0, 188)]
    rounds += [(2, 1, ms) for ms in (10.5, 23.3, 13.5, 5.1, 5.4, 5.2, 12.5)]
    space, start = Space([Int("level", 1, 19), Choice("long", ["no", "yes"])]), {"long": "no"}
    tuner = Tuner(space, direction="minimize", baseline=start | {"level": 19}, grow=True, seed=0)
    for level, long, ms in rounds:
        tuner.tell(tuner.adopt({"level": level, "long": ["no", "yes"][long]}), ms)
    assert tuner.best().config["level"] < 6
