"""`learn_from`, and resuming under new guards and limits."""

import shutil

import numpy as np
import pytest

from abob_core import AbobError, Choice, Float, Int, RunLog, Space, tune
from harness import abob, abob_error, rounds_in
from plant import Killed, Plant


def hill(peak, steps, width=1, knobs=6, seed=0, **job):
    """Return the share of the possible gain that each round missed."""
    now, worths, rng = {}, [], np.random.default_rng(seed)

    def worth(config):
        return float(np.exp(-sum((config.get(f"k{k}", 0.5) - peak) ** 2 for k in range(4))))

    def measure():
        worths.append(worth(now))
        return worths[-1] * rng.lognormal(0, 0.03)

    space = Space([Float(f"k{k}", 0.5 - width / 2, 0.5 + width / 2) for k in range(knobs)])
    start = dict.fromkeys(space.names, 0.5)
    usual = {"baseline": start, "seed": seed, "confirm": 0, "partitioner": "grid"}
    tune(space, apply=now.update, measure=measure, steps=steps, **usual | job)
    return (1 - np.array(worths)) / (1 - worth(start))


def test_an_earlier_run_halves_the_early_loss_though_ranges_and_knobs_have_changed(tmp_path):
    hill(0.8, 120, knobs=5, run_dir=tmp_path)
    warm, cold = (
        [hill(0.8, 60, 2, seed=s, learn_from=runs).mean() for s in (1, 2, 3)]
        for runs in ([tmp_path], [])
    )
    assert np.mean(warm) < np.mean(cold) / 2


def test_fresh_rounds_overrule_a_misleading_run(tmp_path):
    hill(0.2, 120, run_dir=tmp_path)
    assert hill(0.8, 150, seed=1, learn_from=[tmp_path])[-30:].mean() < 0.25


@pytest.mark.parametrize("grow", [True, False])
def test_old_rounds_count_toward_no_gain_and_are_not_needed_to_resume(grow, tmp_path):
    Plant().tune(steps=60, run_dir=tmp_path / "old")
    job = {"steps": 40, "learn_from": [tmp_path / "old"], "grow": grow}
    flat = lambda now, n, metrics: metrics | {"rps": 50.0 + now % 3}  # noqa: E731
    whole, cut = Plant(flat), Plant(flat, kill_at=20)
    result = whole.tune(**job)
    assert result.gain.verdict == "inconclusive"
    assert len(rounds_in(result.run_dir)) == len(whole.tried)
    with pytest.raises(Killed):
        cut.tune(run_dir=tmp_path / "cut", **job)
    shutil.rmtree(tmp_path / "old")
    cut.resume(tmp_path / "cut")
    assert cut.tried == whole.tried


def rising(now, n, metrics):
    return {"rps": 10.0 * n, "p99": 3.0 * n * metrics["p99"] / (50 if n > 7 else 10)}


def test_old_rounds_are_held_to_the_new_guards(tmp_path):
    Plant(rising).tune(steps=80, run_dir=tmp_path, algo="tsallis")
    result = Plant(rising).tune(steps=40, learn_from=[tmp_path], guards=["p99 < 16.5"])
    assert (result.best, result.outcomes) == ({"n": 5}, {"ok": 40})


@pytest.mark.parametrize(
    ("job", "cause"),
    [
        ({"space": Space([Choice("m", [1, 2])]), "baseline": {"m": 1}}, "none of these knobs"),
        ({"metric": "qps"}, "did not measure qps"),
        ({"learn_from": ["nowhere"]}, "is not a run folder"),
    ],
)
def test_a_run_that_cannot_be_learnt_from_is_an_error_before_any_write(job, cause, tmp_path):
    Plant().tune(steps=5, run_dir=tmp_path)
    plant = Plant()
    with pytest.raises(AbobError, match=cause):
        plant.tune(**{"learn_from": [tmp_path], "steps": 5} | job)
    assert plant.applied is None


@pytest.mark.parametrize("job", [{}, {"grow": False}, {"algo": "tsallis"}])
def test_a_resumed_run_takes_a_tighter_guard_and_then_a_looser_one(job, tmp_path):
    plant = Plant(rising)
    assert plant.tune(steps=150, guards=["p99 < 99", "rps > 1"], run_dir=tmp_path, **job).best == {
        "n": 9
    }
    tight = plant.resume(tmp_path, steps=150, guards=["p99 < 16.5"])
    assert (tight.best, tight.passed_over.config) == ({"n": 5}, {"n": 9})
    assert plant.resume(tmp_path, steps=0).best == {"n": 5}
    assert plant.resume(tmp_path, steps=300, guards=["p99 < 50"]).best == {"n": 9}
    with RunLog(tmp_path) as log:
        assert log.job["guards"] == ["rps > 1", "p99 < 50"]


def test_a_resumed_run_takes_new_rules_and_step_limits(tmp_path):
    plant, space = Plant(lambda now, n, metrics: {"rps": float(n)}), Space([Int("n", 1, 101)])
    plant.tune(space, steps=1, confirm=0, run_dir=tmp_path)
    plant.resume(tmp_path, steps=60, max_step=0.1, constraints=["n <= 40"])
    assert all(n <= max(plant.tried[:at]) + 10 for at, n in enumerate(plant.tried) if at)
    assert 30 < max(plant.tried) <= 40


@pytest.mark.parametrize("resumed", [False, True])
def test_a_tiny_step_limit_still_lets_the_search_move(tmp_path, resumed):
    plant, space = Plant(lambda now, n, metrics: {"rps": float(n)}), Space([Int("n", 1, 10**6)])
    job = {"steps": 20, "max_step": 0.0002}
    plant.tune(space, **({"steps": 1} if resumed else job), confirm=0, run_dir=tmp_path)
    if resumed:
        plant.resume(tmp_path, **job)
    assert all(n <= max(plant.tried[:at]) + 200 for at, n in enumerate(plant.tried) if at)
    assert max(plant.tried) > 400


def test_resume_says_what_it_cannot_change(tmp_path):
    Plant().tune(steps=5, run_dir=tmp_path / "a")
    with pytest.raises(AbobError, match="cannot change its metric"):
        Plant().resume(tmp_path / "a", metric="p99")
    abob("tune", "--adapter", "synthetic", "--steps", 9, "--run-dir", tmp_path / "b")
    assert "unknown metric 'p9'" in abob_error("resume", tmp_path / "b", "--guard", "p9 < 1")
