import json
from collections import Counter

import numpy as np
import pytest

from abob_core import Feedback
from abob_core.testing import BanditSuite, bandit_context
from abob_ucb.ucb1 import Ucb1
from abob_ucb.uniform import Uniform

WIN, LOSS = Feedback(1.0, 1.0), Feedback(0.0, 0.0)


class TestUcb(BanditSuite):
    name = "ucb"


class TestUniform(BanditSuite):
    name = "uniform"
    learns = False


def play(bandit, rewards, rounds):
    for _ in range(rounds):
        decision = bandit.choose(None)
        bandit.learn(decision, rewards[decision.arm])
        yield decision.arm


def test_ucb_follows_its_worked_case():
    # Arm 0 pays 1 and arm 1 pays 0. Their bounds are 1 + √(2 ln t / (t - 1)) and √(2 ln t):
    # 1.897 against 1.794 at t = 5, and 1.847 against 1.893 at t = 6.
    arms = list(play(Ucb1(bandit_context(2)), [WIN, LOSS], 8))
    assert sorted(arms[:2]) == [0, 1]
    assert arms[2:] == [0, 0, 0, 0, 1, 0]


def test_ucb_first_tries_every_arm_in_an_order_that_depends_on_the_seed():
    orders = [list(play(Ucb1(bandit_context(20, seed)), [WIN] * 20, 20)) for seed in (0, 1)]
    assert sorted(orders[0]) == sorted(orders[1]) == list(range(20))
    assert orders[0] != orders[1]


def test_ucb_spreads_trials_that_are_pending_together():
    bandit = Ucb1(bandit_context(4))
    assert Counter(bandit.choose(None).arm for _ in range(12)) == dict.fromkeys(range(4), 3)


def test_ucb_is_left_as_it_was_by_an_abandoned_decision():
    bandit = Ucb1(bandit_context(3))
    list(play(bandit, [WIN, LOSS, LOSS], 10))
    before, decision = bandit.state(), bandit.choose(None)
    bandit.abandon(decision)
    assert bandit.state() == before
    assert bandit.choose(None) == decision


@pytest.mark.parametrize("allowed", [None, np.array([True, False, True, True])])
def test_uniform_gives_each_allowed_arm_the_same_chance(allowed):
    bandit, arms = Uniform(bandit_context(4)), [0, 1, 2, 3] if allowed is None else [0, 2, 3]
    decisions = [bandit.choose(allowed) for _ in range(6000)]
    assert {decision.probability for decision in decisions} == {1 / len(arms)}
    counts = Counter(decision.arm for decision in decisions)
    assert counts == pytest.approx(dict.fromkeys(arms, 6000 / len(arms)), rel=0.1)


@pytest.mark.parametrize(("kind", "share"), [(Ucb1, 1), (Uniform, 0.5)])
def test_a_million_rounds_leave_it_finite(kind, share):
    bandit = kind(bandit_context(2))
    assert sum(play(bandit, [LOSS, WIN], 10**6)) / 10**6 == pytest.approx(share, abs=0.002)
    json.dumps(bandit.state(), allow_nan=False)
