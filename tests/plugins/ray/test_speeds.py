import numpy as np
import pytest

from abob_core.driving import BASELINE
from abob_ray.speeds import Speeds

WORTHS = np.linspace(1, 4, 16)


def play(speeds, measure, rounds, hosts="abcd", seed=0):
    """Return each round's host, arm and scaled value."""
    rng, seen = np.random.default_rng(seed), []
    for _ in range(rounds):
        host, arm = str(rng.choice(list(hosts))), int(rng.integers(len(WORTHS)))
        value = measure(host, WORTHS[arm] * rng.lognormal(0, 0.05))
        seen.append((host, arm, speeds.scaled(host, value)))
        speeds.add(host, arm, value)
    return seen


def level(seen, hosts="abcd"):
    return np.median([scaled / WORTHS[arm] for host, arm, scaled in seen if host in hosts])


def test_baseline_rounds_alone_put_hosts_on_one_scale():
    speeds = Speeds()
    for host, value in [("a", 10), ("b", 30)] * 3:
        speeds.add(host, BASELINE, value)
    assert speeds.scaled("a", 20) == pytest.approx(20)
    assert speeds.scaled("b", 60) == pytest.approx(20)


def test_a_lone_host_is_not_scaled():
    assert all(
        s == pytest.approx(WORTHS[arm], rel=0.2)
        for _, arm, s in play(Speeds(), lambda _, v: v, 200, "a")
    )


def test_a_host_with_a_worse_baseline_is_not_taken_for_a_slow_one():
    speeds = Speeds()
    for host, value in [("a", 2), ("b", 2), ("c", 2), ("d", 1)] * 3:
        speeds.add(host, BASELINE, value)
    seen = play(speeds, lambda _, value: value, 400)[200:]
    assert level(seen, "d") == pytest.approx(level(seen, "abc"), rel=0.05)


def test_a_host_that_slows_down_is_followed():
    speeds = Speeds()
    play(speeds, lambda _, value: value, 400)
    seen = play(speeds, lambda host, value: value / 3 if host == "a" else value, 600)[400:]
    assert level(seen, "a") == pytest.approx(level(seen, "bcd"), rel=0.05)


def test_a_change_that_all_hosts_share_reaches_the_learner():
    speeds = Speeds()
    before = play(speeds, lambda _, value: value, 400)[200:]
    after = play(speeds, lambda _, value: 2 * value, 4000)[-400:]
    assert level(after) / level(before) == pytest.approx(2, rel=0.05)


def test_one_wild_round_moves_no_level():
    speeds = Speeds()
    play(speeds, lambda _, value: value, 400)
    before = speeds.scaled("a", 1)
    speeds.add("a", 3, 1e12)
    assert speeds.scaled("a", 1) == pytest.approx(before, rel=0.01)


def test_a_negative_metric_is_scaled_like_a_positive_one():
    seen = play(Speeds(), lambda host, value: -value * (3 if host == "a" else 1), 400)[200:]
    assert level(seen, "a") == pytest.approx(level(seen, "bcd"), rel=0.05)


def test_a_metric_of_both_signs_is_shifted():
    seen = play(Speeds(), lambda host, value: value - (9 if host == "a" else 2), 400)[200:]
    gaps = {h: np.median([s - WORTHS[arm] for own, arm, s in seen if own == h]) for h in "ab"}
    assert gaps["a"] == pytest.approx(gaps["b"], abs=0.1)


def test_zeros_and_extremes_stay_finite():
    speeds = Speeds()
    for host, value in [("a", 0), ("b", 0), ("a", 1e300), ("b", 1e-300)]:
        speeds.add(host, 0, value)
    assert speeds.scaled("b", 0) == 0
    assert np.isfinite([speeds.scaled(host, 1e300) for host in "ab"]).all()
