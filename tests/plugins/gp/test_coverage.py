"""Problems that a short loop solves, and the way out from the baseline."""

import numpy as np
import pytest

from abob_core import Choice, Int, Refused, Space, tune
from harness import rounds_in


def run(knobs, baseline, metrics, steps, seed, **job):
    """Only the metric `speed` has noise."""
    now, rng = {}, np.random.default_rng(seed)

    def measure():
        true = metrics(now)
        return {**true, "speed": true["speed"] * rng.lognormal(0, 0.05)}

    job = {"metric": "speed", "confirm": 0, "seed": seed, "steps": steps, **job}
    result = tune(Space(knobs), apply=now.update, measure=measure, baseline=baseline, **job)
    return result, [past.config for past in rounds_in(result.run_dir)]


@pytest.mark.parametrize("spare", [0, 1])
@pytest.mark.parametrize("seed", range(3))
def test_a_value_that_always_just_meets_a_guard_is_recommended(seed, spare):
    def gzip(config):
        return {"speed": 1.3 ** -config["level"], "size": 1000 - 9 * config["level"]}

    guards = [f"size <= {964 + spare}"]
    result, _ = run([Int("level", 1, 9)], {"level": 9}, gzip, 40, seed, guards=guards)
    assert result.best == {"level": 4}


@pytest.mark.parametrize("fastest", "bdfhj")
def test_the_one_good_name_among_poor_ones_is_found(fastest):
    def speed(config):
        return {"speed": {"a": 1.0, fastest: 1.4}.get(config["codec"], 0.85)}

    result, _ = run([Choice("codec", list("abcdefghij"))], {"codec": "a"}, speed, 60, 0)
    assert result.best == {"codec": fastest}


@pytest.mark.parametrize("fits", [40, 150, 600])
def test_a_step_on_a_plateau_is_found(fits):
    def speed(config):
        return {"speed": 1 if config["mb"] < fits else 2 if config["mb"] < 5 * fits else 0.7}

    knobs = [Int(name, 1, 4096, log=True) for name in ("idle", "mb")]
    result, _ = run(knobs, {"idle": 50, "mb": 4}, speed, 80, 0)
    assert fits <= result.best["mb"] < 5 * fits


@pytest.mark.parametrize("log", [True, False])
@pytest.mark.parametrize("seed", range(3))
def test_the_ends_of_a_range_come_only_after_the_way_there_has_run_cleanly(seed, log):
    def jvm(config):
        if config["heap"] < 100:
            raise Refused("out of memory")
        return {"speed": 1.0}

    knobs = [Int("heap", 16, 2048, log=log), Int("threads", 1, 64, log=True)]
    _, configs = run(knobs, {"heap": 256, "threads": 8}, jvm, 60, seed, max_failures=60)
    heaps = [config["heap"] for config in configs]
    first = next(heap for heap in heaps if heap != 256)
    assert 256 / 3 <= first <= 1300
    assert all(heap >= min(heaps[:at]) / 3 for at, heap in enumerate(heaps) if at)
    assert min(heaps) > 16
    assert max(heaps) > 1500


@pytest.mark.parametrize("seed", range(3))
def test_an_earlier_run_does_not_open_the_far_ends_of_the_ranges(seed):
    """It may have met another workload. Only its own configurations may lie far out."""
    knobs, start = [Int(name, 1, 10**6, log=True) for name in "abc"], dict.fromkeys("abc", 1)
    earlier, known = run(knobs, start, lambda c: {"speed": 1 / c["a"] ** 0.01}, 60, seed)
    _, configs = run(knobs, start, lambda c: {"speed": 1}, 20, seed, learn_from=[earlier.run_dir])
    assert max(config["b"] for config in known) > 10**5
    for at, config in enumerate(configs):
        reach = {name: 110 * max(past[name] for past in [start, *configs[:at]]) for name in start}
        assert config in known or all(config[name] <= reach[name] for name in start)
