"""A run finds how long a change takes to show, says so, and pays nothing if there is no delay."""

import json
import time

import numpy as np
import pytest

from abob_core import Float, Space, read_result, read_status, tune
from abob_core.learn.memory.response import Lag
from abob_core.text.sentences import describe_run, describe_standing
from harness import abob, rounds_in
from memories import averaged, deferring, lagging, prompt

SEEDS = range(5)


def run(speed, seed, steps=200, noise=0.03, weather=lambda now: 1, **job):
    now, rng = {}, np.random.default_rng(seed)
    weathers = map(weather, range(10**6))
    return tune(
        Space([Float("idle", 0, 1), Float("x", 0, 1)]),
        apply=now.update,
        measure=lambda: speed(now["x"]) * next(weathers) * rng.lognormal(0, noise),
        baseline={"idle": 0.5, "x": 0.0},
        **{"metric": "speed", "steps": steps, "seed": seed, "confirm": 0} | job,
    )


@pytest.mark.parametrize(
    ("lag", "memory"), [(Lag(6), lagging(2, 6)), (Lag(4, averaged=True), averaged(2, 4))]
)
def test_a_lag_settles_in_the_round_after_its_burn_in(lag, memory):
    shown = [memory(1) - 1 for _ in range(30)]
    assert lag.shown(np.arange(1.0, 31)) == pytest.approx(shown)
    assert shown[lag.burn_in - 1] < 0.9 <= shown[lag.burn_in]


@pytest.mark.parametrize("algo", ["auto", "tsallis"])
@pytest.mark.parametrize(
    ("memory", "true"), [(lambda: lagging(2, 6), 13), (lambda: averaged(2, 4), 4)]
)
def test_the_response_time_is_found(memory, true, algo):
    found = [run(memory(), seed, algo=algo).response_times["speed"].rounds for seed in SEEDS]
    assert all(true / 2 <= rounds <= 2 * true for rounds in found), found


@pytest.mark.parametrize("algo", ["auto", "tsallis"])
@pytest.mark.parametrize(
    "weather",
    [lambda now: 1, lambda now: 1 + now / 300, lambda now: 1 + 0.1 * np.sin(now / 15)],
    ids=["calm", "drifting", "wavy"],
)
def test_no_memory_is_found_where_there_is_none(weather, algo):
    for seed in SEEDS:
        result = run(prompt(1.5), seed, weather=weather, algo=algo)
        assert result.response_times == {}
        assert not rounds_in(result.run_dir, "role = 'burn-in'")


def test_the_search_finds_a_peak_that_is_slow_to_show():
    def peaked(cache):
        return lambda x: cache(np.exp(-(((x - 0.6) / 0.3) ** 2)))

    bests = [run(peaked(lagging(2, 6)), seed, 300).best["x"] for seed in SEEDS]
    assert bests == pytest.approx([0.6] * len(SEEDS), abs=0.1)


def test_a_change_that_only_puts_work_off_is_found_and_undone():
    results = [run(deferring(12), seed, 400) for seed in SEEDS]
    assert [own.response_times["speed"].slow_knobs for own in results] == [["x"]] * len(SEEDS)
    assert all(own.best["x"] < 0.1 for own in results)
    assert "Part of the effect of x comes late." in describe_run(results[0])[0]


def test_the_summary_the_status_and_the_report_give_the_time(tmp_path, monkeypatch):
    cache, skipped, monotonic = averaged(2, 4), [0], time.monotonic
    monkeypatch.setattr(time, "monotonic", lambda: monotonic() + skipped[0])

    def ten_seconds_of(x):
        skipped[0] += 10
        return cache(x)

    result = run(ten_seconds_of, 0, noise=0.01)
    sentence = "A change takes about 40 s (4 rounds) to show in speed."
    assert describe_run(result)[0] == sentence
    standing = describe_standing(read_status(result.run_dir))
    assert standing["response time"] == "about 40 s (4 rounds) in speed"
    assert read_result(result.run_dir) == result
    told = json.loads(abob("status", result.run_dir, "--json").stdout)["response_times"]
    assert told == {"speed": {"rounds": 4, "seconds": 40, "costly_knobs": [], "slow_knobs": []}}
    abob("report", result.run_dir, "--output", tmp_path / "report.html")
    assert sentence in (tmp_path / "report.html").read_text()
