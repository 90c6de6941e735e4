import itertools

import numpy as np
import pytest

from abob_core import AbobError, Int, Refused, Space, tune
from abob_core.learn.guards import parse_guard
from abob_core.text.sentences import describe_gain, describe_run
from harness import rounds_in


def guarded(heat, baseline=2, log=None, **settings):
    log = [] if log is None else log
    now = {}

    def apply(config):
        now.update(config)
        log.append(("apply", config["n"]))

    def measure():
        log.append(("measure", now["n"]))
        return {"speed": now["n"], "heat": heat(now["n"])}

    usual = {"algo": "tsallis", "partitioner": "grid", "seed": 0, "steps": 1000, "metric": "speed"}
    settings = {**usual, "guards": ["heat <= 6", "speed > 0"], **settings}
    space = Space([Int("n", 1, 9)])
    return tune(space, apply=apply, measure=measure, baseline={"n": baseline}, **settings)


def test_the_best_configuration_within_the_guards_is_recommended():
    result = guarded(lambda n: n)
    assert result.best == {"n": 6}
    assert result.outcomes["breach"] <= 3 * 6


def test_a_breach_puts_the_last_safe_configuration_back_at_once():
    log = []
    guarded(lambda n: n, log=log, steps=200)
    safe, breaches = None, 0
    for (action, n), following in itertools.pairwise(log):
        if action == "measure" and n > 6:
            breaches += 1
            assert following == ("apply", safe)
        elif action == "measure":
            safe = n
    assert breaches >= 3


@pytest.mark.parametrize("seed", range(5))
def test_an_arm_that_breaches_now_and_then_is_not_recommended(seed):
    rng = np.random.default_rng(seed)
    result = guarded(lambda n: 9 if n == 9 and rng.random() < 0.3 else 0, seed=seed, steps=500)
    assert result.best == {"n": 8}


def test_a_best_arm_that_breaches_in_the_confirmation_gives_way_to_the_next():
    count = itertools.count()
    result = guarded(lambda n: 9 if next(count) > 1000 and n == 9 else 0, keep=True)
    assert (result.best, result.gain.ratio) == ({"n": 8}, pytest.approx(4))


def test_too_many_breaches_in_a_row_end_the_run_restored(tmp_path):
    log = []
    with pytest.raises(AbobError, match=r"after 7 breaches.*heat was 9"):
        guarded(lambda n: 9 if n else 0, baseline=0, log=log, max_failures=7, run_dir=tmp_path)
    assert log[-1] == ("apply", 0)
    assert len(rounds_in(tmp_path, "kind != 'check' AND outcome = 'breach'")) == 7


def test_a_short_run_in_which_everything_breaches_fails_too():
    with pytest.raises(AbobError, match="no configuration can be recommended"):
        guarded(lambda _: 9, steps=3)


def test_a_baseline_that_breaches_is_said_to(caplog):
    result = guarded(lambda n: n, baseline=8, baseline_share=0, steps=100)
    assert "the baseline itself breaches a guard" in caplog.records[0].message
    assert any("baseline itself breached" in line for line in describe_run(result))


def test_a_baseline_that_breaches_is_seldom_run_and_never_recommended():
    result = guarded(lambda n: n, baseline=8, baseline_share=0.2)
    assert (result.best, result.gain.verdict, result.keep_baseline) == ({"n": 6}, "worse", False)
    assert "keep the baseline" not in describe_gain(result)
    assert len(rounds_in(result.run_dir, "kind = 'baseline'")) <= 6


def test_a_guard_on_an_unreported_metric_stops_the_run_before_any_change():
    log = []
    with pytest.raises(AbobError, match="Did you mean 'heat'"):
        guarded(lambda n: n, log=log, guards="haet < 1")
    assert {n for _, n in log} == {2}


@pytest.mark.parametrize(
    "text", ["heat", "heat < warm", "< 3", "heat < 20ms", "a < 1 < b", "a < nan"]
)
def test_a_malformed_guard_is_refused(text):
    with pytest.raises(AbobError, match="no guard"):
        parse_guard(text)


RELATIVE = {"guards": ["heat < 1.5 * baseline"], "steps": 120, "confirm": 0}


@pytest.mark.parametrize("algo", ["auto", "tsallis"])
def test_a_breach_of_a_guard_against_the_baseline_is_undone_before_anything_else(algo):
    log = []
    guarded(lambda n: 10 if n > 4 else 1, log=log, algo=algo, **RELATIVE)
    after = [then for now, then in itertools.pairwise(log) if now[0] == "measure" and now[1] > 4]
    assert after
    assert all(action == "apply" and n <= 4 for action, n in after)


def test_a_configuration_that_broke_a_guard_is_never_the_one_to_step_back_to():
    log, refusals = [], []

    def heat(n):
        measured = [value for action, value in log if action == "measure"]
        if len(measured) > 1 and measured[-2] > 4:
            refusals.append(len(log))
            raise Refused("a blip")
        return 10 if n > 4 else 1

    guarded(heat, log=log, **RELATIVE)
    assert refusals
    assert all(log[place][1] <= 4 for place in refusals)
