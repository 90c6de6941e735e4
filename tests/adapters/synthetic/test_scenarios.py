import itertools
import math

import numpy as np
import pytest

from abob_core import AbobError, resume, tune
from abob_core.driving import Job, open_site
from abob_core.testing import SimulationSuite
from abob_synthetic.lattice import Lattice
from abob_synthetic.traveling import TravelingOptimum

SCENARIOS = ["needle", "phases", "metric", "traveling"]


class TestSynthetic(SimulationSuite):
    name = "synthetic"

    @pytest.fixture(params=SCENARIOS)
    def options(self, request):
        return {"scenario": request.param}

    @pytest.fixture
    def settings(self):
        return {"arms": 16}


@pytest.fixture
def simulate(registry):
    def simulate(scenario, **settings):
        job = Job.parse({"adapter": "synthetic", "scenario": scenario, **settings}, registry)
        with open_site(job, registry) as site:
            return site.simulation

    return simulate


def test_the_needle_leads_by_the_gap_and_the_seed_hides_it(simulate):
    means = [simulate("needle", gap=0.2, seed=seed).means() for seed in range(4)]
    assert all(np.sort(own) == pytest.approx([0.4] * 255 + [0.6]) for own in means)
    assert len({own.argmax() for own in means}) > 1


def test_the_phases_switch_level_and_grow_by_a_factor(simulate):
    simulation = simulate("phases", gap=0)
    rewards = (simulation.sample(0, step) for step in range(110))
    phases = [(reward, len(list(run))) for reward, run in itertools.groupby(rewards)]
    assert phases == list(zip(itertools.cycle([0, 1]), [1, 1, 2, 4, 6, 10, 16, 26, 42, 2]))


def test_the_phases_keep_the_needle_ahead_by_the_gap_at_both_levels(simulate):
    simulation = simulate("phases", gap=0.3, arms=2)
    best = int(simulation.means().argmax())
    high, low = range(13_200, 19_000), range(21_000, 31_000)
    paid = [
        np.mean([simulation.sample(arm, step) for step in steps])
        for steps in (low, high)
        for arm in (best, 1 - best)
    ]
    assert paid == pytest.approx([0.3, 0, 1, 0.7], abs=0.02)


@pytest.mark.parametrize(("dimensions", "arms"), [(1, 256), (2, 256), (3, 27), (2, 1)])
def test_a_metric_arm_pays_one_less_its_distance_from_the_centre(simulate, dimensions, arms):
    simulation = simulate("metric", dimensions=dimensions, arms=arms)
    points = [list(config.values()) for config in simulation.space()]
    centre = [0.5 / math.sqrt(dimensions)] * dimensions
    assert len(set(map(tuple, points))) == arms
    assert math.dist(points[0], points[-1]) == pytest.approx(min(arms - 1, 1))
    assert simulation.means() == pytest.approx([1 - math.dist(p, centre) for p in points])


@pytest.mark.parametrize("scenario", SCENARIOS)
def test_samples_are_coin_tosses_that_average_to_the_means(simulate, scenario):
    simulation = simulate(scenario, arms=4)
    steps = range(0, simulation.length(), simulation.length() // 10_000)
    tosses = np.array([[simulation.sample(arm, step) for arm in range(4)] for step in steps])
    assert set(tosses.flat) == {0, 1}
    assert tosses.mean(axis=0) == pytest.approx(simulation.means(), abs=0.02)


def test_tosses_are_independent_between_arms_steps_and_seeds(simulate):
    one, other = (simulate("needle", gap=0, seed=seed) for seed in (0, 1))
    tosses = [
        (one.sample(0, step), one.sample(1, step), one.sample(0, step + 1), other.sample(0, step))
        for step in range(10_000)
    ]
    assert np.corrcoef(np.transpose(tosses)) == pytest.approx(np.eye(4), abs=0.04)


def test_regret_sums_the_gaps_of_the_arms_played(simulate):
    simulation = simulate("metric", dimensions=1, arms=5)
    regrets = simulation.regret(np.array([0, 2, 1, 4]), [0, 1, 3, 4])
    assert [(r.fixed, r.dynamic) for r in regrets] == [(x, x) for x in (0, 0.5, 0.75, 1.25)]


def places(sigma, steps):
    """In one dimension, the optimum lies as far from 0 as the first arm's mean is below 1."""
    scenario = TravelingOptimum(Lattice(2, 1), sigma, key=7)
    return np.array([1 - scenario.mean(0, step) for step in steps])


def test_the_optimum_walks_from_the_centre_in_steps_of_sigma():
    path = places(0.001, range(5000))
    assert path[0] == 0.5
    assert np.diff(path).std() == pytest.approx(0.001, rel=0.05)
    assert abs(np.diff(path)).max() < 0.005


def test_the_optimum_stops_at_the_walls_and_leaves_them_again():
    path = places(0.2, range(3000))
    assert (path.min(), path.max()) == (0, 1)
    assert 0.5 < np.mean((path > 0) & (path < 1)) < 0.95


def test_the_walk_is_the_same_in_whatever_order_it_is_asked_for():
    steps = [4500, 3, 2047, 2048, 1024, 4500]
    assert places(0.01, steps).tolist() == places(0.01, range(4501))[steps].tolist()


def test_traveling_regret_agrees_with_the_full_table_of_means():
    scenario, at = TravelingOptimum(Lattice(64, 2), 0.02, key=1), [1, 700, 1024, 2500]
    table = np.array([[scenario.mean(arm, step) for arm in range(64)] for step in range(2500)])
    arms = np.random.default_rng(0).integers(64, size=2500)
    for count, regret in zip(at, scenario.regret(arms, at), strict=True):
        earned = table[np.arange(count), arms[:count]].sum()
        assert regret.fixed == pytest.approx(table[:count].sum(axis=0).max() - earned)
        assert regret.dynamic == pytest.approx(table[:count].max(axis=1).sum() - earned)
    (follower,) = scenario.regret(table.argmax(axis=1), [2500])
    assert follower.fixed < 0
    assert follower.dynamic == pytest.approx(0, abs=1e-9)


def test_a_resumed_run_has_the_regret_of_an_unbroken_one(registry):
    settings = {"adapter": "synthetic", "scenario": "traveling", "algo": "exp3", "seed": 3}
    settings |= {"partitioner": "grid", "registry": registry}
    first = tune(steps=300, **settings)
    resumed = resume(first.run_dir, steps=300, registry=registry)
    assert resumed.regret == tune(steps=600, **settings).regret != first.regret


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"arms": 200}, "200 arms form no lattice in 2 dimensions; try --arms 196"),
        ({"arms": 10**12}, "at most 250,000 arms"),
        ({"dimensions": 10**9}, "17 dimensions"),
        ({"gap": 1.5}, "synthetic.gap: must be at most 1"),
        ({"sigma": -1}, "sigma: must be at least 0"),
        ({"minimize": True}, "drop --minimize"),
    ],
)
def test_a_scenario_that_cannot_be_built_is_refused_with_the_cause(simulate, settings, message):
    with pytest.raises(AbobError, match=message):
        simulate("traveling", **settings)
