import json

import numpy as np
import pytest

from abob_core import Feedback, Int, Space, Tuner
from abob_core.testing import BanditSuite, bandit_context
from abob_tsallis.drift import Drift
from abob_tsallis.simplex import solve


class TestDrift(BanditSuite):
    name = "tsallis-drift"


@pytest.mark.parametrize("arms", [3, 100])
def test_inflating_new_estimates_equals_shrinking_the_old(arms):
    bandit, rng = Drift(bandit_context(arms)), np.random.default_rng(0)
    losses, centre, variation = np.zeros(arms), 0.5, 0.0
    for _ in range(1500):
        weights = solve(losses, 4 / np.sqrt(variation + 0.02), 0.0)[0]
        decision = bandit.choose(None)
        assert decision.probability == pytest.approx(weights[decision.arm] / sum(weights), rel=1e-4)
        reward = rng.random() * (1 if decision.arm == 1 else 0.6)
        bandit.learn(decision, Feedback(reward, reward))
        centred = 1 - reward - centre
        centre += 0.2 * centred
        variation = 0.99 * variation + centred**2
        least = -np.sqrt((variation + 0.02) / decision.probability) / 4
        losses *= 0.99
        losses[decision.arm] += max(centred / decision.probability, least)
    assert bandit.state()["inflation"] <= 1000
    json.dumps(bandit.state(), allow_nan=False)


def share_of_best(algo, gap, switch, registry):
    space = Space([Int("x", 0, 15)])
    tuner = Tuner(space, algo, seed=0, reward_range=(0, 1), partitioner="grid", registry=registry)
    hits = []
    for step in range(switch + 500):
        best, trial = 2 if step < switch else 13, tuner.ask()
        tuner.tell(trial, 0.9 - gap * abs(trial.arm - best) / 13)
        hits.append(abs(trial.arm - best) <= 1)
    return np.mean(hits[-200:])


def test_it_follows_a_switch_that_tsallis_misses(registry):
    assert share_of_best("tsallis-drift", 0.8, 3000, registry) > 0.7
    assert share_of_best("tsallis", 0.8, 3000, registry) < 0.3


def test_it_learns_small_differences_that_tsallis_cannot_see_yet(registry):
    assert share_of_best("tsallis-drift", 0.1, 0, registry) > 0.5
    assert share_of_best("tsallis", 0.1, 0, registry) < 0.4
