"""Context signals: their effect is taken out, and the workloads that they show are told apart."""

import json
import math

import numpy as np
import pytest

from abob_core import AbobError, Int, Space, Tuner
from abob_core.driving import describe_run
from abob_core.learn.context.context import Context
from abob_core.learn.rounds import LONE, Record, Round
from plant import Killed, Plant


def workloads(series):
    context, rng = Context(), np.random.default_rng(0)
    for signals in series:
        noisy = {name: value * rng.lognormal(0, 0.05) for name, value in signals.items()}
        context.place(LONE, 0, noisy, None)
        yield context.latest


def daily(now, period=100):
    return 1000 * 3 ** math.sin(2 * math.pi * now / period)


@pytest.mark.parametrize("period", [40, 100, 1440])
def test_a_load_that_rises_and_falls_is_one_workload(period):
    assert set(workloads({"load": daily(now, period)} for now in range(3000))) == {0}


@pytest.mark.parametrize("first", [2, 30])
def test_a_mix_that_returns_is_known_from_its_first_round_whatever_the_load(first):
    mixes = [0.5] * first + [0.8] * 90 + [0.0] * 40 + ([0.5] * 25 + [0.8] * 25 + [0.0] * 25) * 6
    found = list(workloads({"reads": mix, "load": daily(now)} for now, mix in enumerate(mixes)))
    settled = list(zip(mixes, found, strict=True))[first + 160 :]
    assert len(set(settled)) == len({number for _, number in settled}) == 3


@pytest.mark.parametrize("shape", [lambda load: 5 * load**0.7, lambda load: -5 * load**-0.3])
def test_the_effect_of_load_is_taken_out(shape):
    context, record = Context(), Record(["load"])
    for now in range(300):
        signals = {"load": daily(now)}
        context.place(LONE, 0, signals, None)
        record.add(Round(0, value=shape(daily(now)), metrics=signals))
        context.learn(record, ())
    values = context.usual(list(record))
    assert np.ptp(values) < 0.01 * abs(np.mean(values)), "the very first rounds too"


def loaded(now, n, metrics):
    return {**metrics, "rps": metrics["rps"] * daily(now, 30), "load": daily(now, 30)}


@pytest.mark.parametrize("algo", ["auto", "tsallis"])
def test_the_choice_does_not_follow_the_load(algo):
    plant = Plant(loaded)
    result = plant.tune(steps=400, context=["load"], algo=algo)
    assert result.best == {"n": 6}
    assert plant.tried[300:400].count(6) > 50


def test_a_bandit_is_taught_its_early_rounds_again_once_the_loads_effect_is_known(registry):
    """The first arms ran under three times the load, before anything could show its effect."""
    space = Space([Int("n", 1, 9)])
    tuner = Tuner(space, "gp", seed=0, partitioner="grid", registry=registry)
    for now, n in enumerate([1, 2, 3, *[4, 5, 6, 7, 8, 9] * 11]):
        load = 3000 if now < 3 else daily(now, 17) / 2
        tuner.tell(tuner.adopt({"n": n}), (100 - 12 * abs(n - 6)) * load, {"load": load})
    assert tuner.best().config == {"n": 6}
    assert sum(tuner.ask().config["n"] == 6 for _ in range(5)) >= 3


def mixed(now, n, metrics):
    if now // 30 % 2:
        return {
            **metrics,
            "rps": 3 * metrics["rps"] * (9 - abs(n - 4) * 1.5) / (100 - 12 * abs(n - 6)),
            "reads": 0.2,
        }
    return {**metrics, "reads": 0.9}


@pytest.mark.parametrize("grow", [True, False])
def test_a_workload_that_returns_gets_its_best_back_at_once(grow):
    plant = Plant(mixed)
    result = plant.tune(steps=360, context=["reads"], baseline_share=0, confirm=0, grow=grow)
    assert [plant.tried[start + 1] for start in (240, 270, 300, 330)] == [6, 4, 6, 4]
    assert [(w.signals["reads"], w.best["n"]) for w in result.workloads] == [(0.9, 6), (0.2, 4)]
    assert "Best for workload 1 (reads 0.2" in " ".join(describe_run(result))


def test_a_guards_baseline_figure_is_of_the_same_workload():
    def weather(now, n, metrics):
        return mixed(now, n, metrics | {"p99": metrics["p99"] * (4 if now // 30 % 2 else 1)})

    plant = Plant(weather)
    result = plant.tune(steps=300, context=["reads"], guards=["p99 < 1.3 * baseline"], confirm=0)
    assert result.outcomes.get("breach", 0) <= sum(n > 7 for n in plant.tried) <= 8
    assert [workload.best["n"] for workload in result.workloads] == [6, 4]


@pytest.mark.parametrize("grow", [True, False])
def test_a_run_with_context_resumes_exactly(grow, tmp_path):
    def weather(now, n, metrics):
        return loaded(now, n, mixed(now, n, metrics))

    job = {"steps": 140, "context": ["load", "reads"], "confirm": 0, "grow": grow}
    whole, cut = Plant(weather), Plant(weather, kill_at=95)
    whole.tune(**job)
    with pytest.raises(Killed):
        cut.tune(run_dir=tmp_path, **job)
    cut.resume(tmp_path)
    assert cut.tried == whole.tried


def test_idle_and_missing_signals_do_no_harm(caplog):
    def weather(now, n, metrics):
        noise = np.random.default_rng(now).lognormal()
        return metrics | {"noise": noise, "flat": 0} | ({"rare": 7} if now % 9 == 0 else {})

    result = Plant(weather).tune(steps=120, context=["noise", "flat", "rare", "lod"])
    assert (result.best, len(result.workloads)) == ({"n": 6}, 1)
    assert "unknown metric 'lod'" in caplog.text
    assert "seems to move" not in caplog.text


def test_the_one_metric_beside_the_signals_needs_no_name():
    plant = Plant(lambda now, n, metrics: {"load": 5, "rps": metrics["rps"]})
    result = plant.tune(steps=40, metric=None, context=["load"])
    assert (result.metric, result.best) == ("rps", {"n": 6})


def test_a_signal_that_a_knob_moves_gets_a_warning(caplog):
    plant = Plant(lambda now, n, metrics: metrics | {"queue": metrics["p99"] * n})
    assert plant.tune(steps=400, context=["queue"]).best == {"n": 6}
    assert "a knob seems to move the context signal queue" in caplog.text


def test_a_tuner_takes_context_and_keeps_it_in_its_state(registry):
    tuner = Tuner(Space([Int("n", 1, 9)]), seed=0, partitioner="grid", registry=registry)
    for now in range(200):
        trial = tuner.ask()
        metrics = mixed(now, trial.config["n"], {"rps": 100 - 12 * abs(trial.config["n"] - 6)})
        tuner.tell(trial, metrics["rps"], context={"reads": metrics["reads"], "gone": None})
        if now in (149, 179):
            tuner = Tuner.from_state(json.loads(json.dumps(tuner.state())), registry=registry)
            assert tuner.best().config == {"n": 6 if now == 149 else 4}
    with pytest.raises(AbobError, match="context takes numbers by name"):
        tuner.tell(trial := tuner.ask(), 1.0, context=[1])
    assert tuner.pending() == [trial]
