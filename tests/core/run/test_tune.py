"""`tune` and `resume` from Python, with a script's own functions."""

import json
import math
import os
import signal
import threading

import numpy as np
import pytest

from abob_core import AbobError, Int, NoMeasurement, Refused, Space, read_result, resume, tune
from harness import rounds_in

SPACE = Space([Int("n", 1, 16)])
BASELINE = {"n": 0}


class Script:
    def __init__(self, metric=lambda n: 200 - (n - 11) ** 2):
        self.metric, self.applied, self.measured = metric, [], 0

    def apply(self, config):
        self.applied.append(config["n"])

    def measure(self):
        self.measured += 1
        return self.metric(self.applied[-1])

    def tune(self, **settings):
        usual = {"algo": "tsallis", "partitioner": "grid", "seed": 0, "steps": 400}
        settings = {**usual, "baseline": BASELINE, **settings}
        return tune(SPACE, apply=self.apply, measure=self.measure, **settings)


def test_a_run_confirms_its_gain_and_ends_on_the_baseline():
    script = Script()
    result = script.tune(steps=1000)
    assert (result.best, result.baseline, result.steps) == ({"n": 11}, BASELINE, 1000)
    assert (result.gain.verdict, result.gain.ratio) == ("better", pytest.approx(200 / 79))
    assert result.gain.difference == 121
    assert 1 < result.delivered.low <= result.delivered.ratio < result.gain.ratio
    assert (result.regret, script.applied[-1]) == (None, 0)
    assert read_result(result.run_dir) == result
    assert json.loads(json.dumps(result.as_dict()))["gain"]["verdict"] == "better"


@pytest.mark.parametrize(("share", "expected"), [(None, 0.05), (0, 0), ("20%", 0.2)])
def test_a_random_share_of_rounds_runs_the_baseline(share, expected):
    result = Script().tune(steps=2000, baseline_share=share)
    rounds = rounds_in(result.run_dir, "kind = 'baseline'")
    assert len(rounds) / 2000 == pytest.approx(expected, rel=0.25)
    assert all(each.config == BASELINE for each in rounds)


def test_when_minimizing_a_ratio_above_one_is_still_better():
    gain = Script(lambda n: 10 + (n - 11) ** 2).tune(direction="minimize").gain
    assert gain.verdict == "better"
    assert gain.ratio > 10
    assert gain.difference < 0


def test_a_metric_that_is_not_positive_gets_a_difference_and_no_ratio():
    gain = Script(lambda n: -abs(n - 11)).tune().gain
    assert (gain.ratio, gain.low, gain.high, gain.verdict) == (None, None, None, "better")
    assert gain.difference_low <= gain.difference == 11


def test_a_constant_metric_shows_no_gain():
    result = Script(lambda _: 0.1).tune()
    assert result.gain.verdict == result.delivered.verdict == "inconclusive"


def test_without_a_baseline_there_is_no_gain_to_state():
    script = Script()
    result = script.tune(baseline=None)
    assert (result.baseline, result.gain, result.delivered) == (None, None, None)
    assert script.measured == len(script.applied) == 400


def test_unnamed_runs_get_folders_of_their_own():
    assert Script().tune(steps=1).run_dir != Script().tune(steps=1).run_dir


def test_it_runs_in_a_thread():
    results = []
    thread = threading.Thread(target=lambda: results.append(Script().tune(steps=5)))
    thread.start()
    thread.join()
    assert results[0].steps == 5


@pytest.mark.parametrize("error", [ZeroDivisionError, KeyboardInterrupt, SystemExit])
def test_a_scripts_exception_comes_through_with_the_baseline_back(error, tmp_path):
    def metric(n):
        if script.measured > 30:
            raise error
        return n

    script = Script(metric)
    with pytest.raises(error):
        script.tune(run_dir=tmp_path)
    assert (script.applied[-1], len(rounds_in(tmp_path, "outcome = 'ok'"))) == (0, 30)


def test_ctrl_c_reaches_the_script_after_the_restore_and_the_run_resumes_exactly(tmp_path):
    def metric(n):
        if script.measured == 31:
            os.kill(os.getpid(), signal.SIGINT)
        return n

    script, whole = Script(metric), Script(lambda n: n).tune()
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            script.tune(run_dir=tmp_path)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert (script.applied[-1], read_result(tmp_path).finished) == (0, False)
    assert resume(tmp_path, apply=script.apply, measure=script.measure).steps == 400
    assert [r.config for r in rounds_in(tmp_path)] == [r.config for r in rounds_in(whole.run_dir)]


def test_resuming_a_scripts_run_needs_its_functions():
    with pytest.raises(AbobError, match="apply="):
        resume(Script().tune(steps=3).run_dir, steps=1)


def test_keep_leaves_the_best_only_if_its_gain_is_confirmed():
    rng = np.random.default_rng(0)
    better, flat = Script(), Script(lambda _: rng.lognormal())
    assert better.tune(keep=True).kept
    assert not flat.tune(keep=True).kept
    assert (better.applied[-1], flat.applied[-1]) == (11, 0)


def test_several_metrics_need_one_to_be_named():
    script = Script(lambda n: {"speed": n, "heat": 1})
    with pytest.raises(AbobError, match="speed, heat"):
        script.tune()
    with pytest.raises(AbobError, match="Did you mean 'speed'"):
        script.tune(metric="sped")
    assert script.tune(metric="speed").best_metrics == {"speed": 16, "heat": 1}


@pytest.mark.parametrize("nothing", [math.nan, None, {}])
def test_a_missing_measurement_is_never_read_as_zero(nothing):
    script = Script(lambda n: nothing if script.measured % 10 == 1 else 10 + n)
    result = script.tune(direction="minimize")
    assert result.outcomes == {"ok": 360, "missing": 40}
    assert result.best_metrics["value"] <= 12


def test_a_source_that_never_works_ends_the_run_early():
    def broken(_):
        raise NoMeasurement("no traffic")

    script = Script(broken)
    with pytest.raises(AbobError, match=r"5 breaches or failures in a row.*no traffic"):
        script.tune()
    assert script.applied[-1] == 0


@pytest.mark.parametrize("error", [Refused, NoMeasurement])
def test_an_arm_that_always_fails_is_not_chosen_for_ever(error):
    def metric(n):
        if n == 16:
            raise error("it broke")
        return n

    script = Script(metric)
    assert script.tune(steps=1500).best == {"n": 15}
    assert script.applied.count(16) <= 12


@pytest.mark.parametrize("algo", ["tsallis", "auto"])
def test_a_region_that_breaks_the_measurement_is_learnt_and_does_not_end_the_run(algo):
    result = Script(lambda n: n if n <= 8 else None).tune(algo=algo, baseline_share=0)
    assert result.best == {"n": 8}
    assert result.outcomes["missing"] < 80


def test_a_flaky_source_does_not_count_against_the_best_arm():
    rng = np.random.default_rng(0)
    script = Script(lambda n: None if rng.random() < 0.15 else 100 + 50 * (n == 7))
    assert script.tune(steps=2000).best == {"n": 7}
