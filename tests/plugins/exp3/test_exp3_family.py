"""Each bandit against its published rule, worked out here by hand."""

import json
import math
from dataclasses import replace

import numpy as np
import pytest

from abob_core import AbobError, BanditPlugin, Feedback, Float, Space, Tuner
from abob_core.testing import BanditSuite, bandit_context
from abob_exp3.exp3_set import SetOptions

NAMES = ["exp3", "exp3pp", "exp3-set"]
WIN, LOSS = Feedback(1.0, 1.0), Feedback(0.0, 0.0)


class TestExp3(BanditSuite):
    name = "exp3"


class TestExp3PlusPlus(BanditSuite):
    name = "exp3pp"


class TestExp3Set(BanditSuite):
    name = "exp3-set"


@pytest.fixture
def build(registry):
    def build(name, arms, epsilon=None, **context):
        context = replace(bandit_context(arms, options=SetOptions(epsilon)), **context)
        return registry.get(BanditPlugin, name).factory(context)

    return build


def chances(bandit, arms, allowed=None, draws=4000):
    """Return the probabilities that it states, having checked that it draws by them."""
    stated, counts = np.zeros(arms), np.zeros(arms)
    for _ in range(draws):
        decision = bandit.choose(allowed)
        stated[decision.arm] = decision.probability
        counts[decision.arm] += 1
    assert (abs(counts - draws * stated) <= 5 * np.sqrt(draws * stated * (1 - stated))).all()
    return stated


def decision_for(bandit, arm):
    return next(d for d in iter(lambda: bandit.choose(None), None) if d.arm == arm)


def softmax(logs):
    return np.exp(logs) / np.exp(logs).sum()


def test_exp3_with_a_horizon_follows_its_worked_case(build):
    bandit = build("exp3", 2, horizon=10)
    bandit.learn(decision_for(bandit, 0), Feedback(0.8, 0.8))
    # γ = √(2 ln 2 / (10 (e - 1))) = 0.28404, and w = (exp(γ × 1.6 / 2), 1) = (1.25512, 1).
    assert chances(bandit, 2) == pytest.approx([0.54050, 0.45950], abs=1e-5)


@pytest.mark.parametrize("arms", [3, 70])
def test_exp3_without_a_horizon_takes_the_current_round_for_it(build, arms):
    bandit, gains = build("exp3", arms), np.linspace(0, 2 * arms, arms)
    bandit.load({"gains": gains.tolist(), "rounds": 399})
    gamma = math.sqrt(arms * math.log(arms) / ((math.e - 1) * 400))
    expected = (1 - gamma) * softmax(gamma * gains / arms) + gamma / arms
    assert chances(bandit, arms) == pytest.approx(expected)


def test_exp3_only_explores_when_the_horizon_is_too_short(build):
    bandit = build("exp3", 4, horizon=2)
    bandit.learn(decision_for(bandit, 0), WIN)
    assert chances(bandit, 4) == pytest.approx([0.25] * 4)


def test_exp3pp_follows_its_worked_case(build):
    bandit = build("exp3pp", 2)
    bandit.learn(decision_for(bandit, 0), Feedback(0.2, 0.2))
    # At t = 2, ε = η = ½ √(ln 2 / 4) = 0.20814, and w = (exp(-1.6 η), 1) = (0.71675, 1).
    assert chances(bandit, 2) == pytest.approx([0.45185, 0.54815], abs=1e-5)


def test_exp3pp_explores_an_arm_less_once_its_gap_is_clear(build):
    class Lowest:
        def random(self):
            return 0.0

    t, plays = 10**12, [10**6, 10**12 - 10**6 - 1]
    bandit = build("exp3pp", 2, rng=Lowest())
    losses = [0.9 * plays[0], 0.1 * plays[1]]
    bandit.load({"estimates": [0.9 * t, 0.1 * t], "losses": losses, "plays": plays})
    radii = [math.sqrt(3 * math.log(t * 2 ** (1 / 3)) / (2 * n)) for n in plays]
    xi = 256 * math.log(t) / (t * (0.8 - sum(radii)) ** 2)
    assert xi < 0.5 * math.sqrt(math.log(2) / (2 * t)) / 10
    decision = bandit.choose(None)
    assert (decision.arm, decision.probability) == (0, pytest.approx(xi, rel=1e-9, abs=0))


def test_exp3_set_follows_its_worked_case(build):
    bandit = build("exp3-set", 3, epsilon=0.5)
    bandit.learn(decision_for(bandit, 0), Feedback(0.4, 0.4))
    # On the path 0 - 1 - 2, q = (2/3, 1, 2/3). So Q = 4/3, and a loss of 0.6 reaches 0 and 1.
    assert bandit.state() == {"losses": pytest.approx([0.9, 0.6, 0]), "q": pytest.approx(4 / 3)}
    eta = math.sqrt(math.log(3) / (4 / 3))
    assert chances(bandit, 3) == pytest.approx(softmax(-eta * np.array([0.9, 0.6, 0])))


def test_exp3_set_weighs_late_feedback_by_the_probabilities_of_its_own_round(build):
    bandit = build("exp3-set", 3, epsilon=0.5)
    early, late = decision_for(bandit, 0), decision_for(bandit, 2)
    bandit.learn(late, LOSS)
    bandit.learn(early, LOSS)
    assert bandit.state()["losses"] == pytest.approx([1.5, 2, 1.5])


@pytest.mark.parametrize(
    ("arms", "revealed"), [(21, [1, 2, 3]), (200, [1, 2, 3]), (5, [2])], ids=str
)
def test_exp3_set_joins_the_nearest_arms_unless_they_are_far_apart(build, arms, revealed):
    bandit = build("exp3-set", arms)
    bandit.learn(decision_for(bandit, 2), LOSS)
    assert np.flatnonzero(bandit.state()["losses"]).tolist() == revealed


def test_exp3_set_refuses_a_graph_that_would_fill_the_memory(build):
    with pytest.raises(AbobError, match=r"lower exp3-set\.epsilon"):
        build("exp3-set", 10_000, epsilon=1)


@pytest.mark.parametrize("arms", [4, 70])
@pytest.mark.parametrize("name", NAMES)
def test_with_the_favourite_set_aside_the_runner_up_leads(build, name, arms):
    bandit, losses = build(name, arms), np.array([0, 1e6] + [2e6] * (arms - 2))
    bandit.load({
        "gains": (2e6 - losses).tolist(), "rounds": 10**7, "q": 1e7,
        "estimates": losses.tolist(), "losses": losses.tolist(), "plays": [10**7 // arms] * arms,
    })  # fmt: skip
    stated = chances(bandit, arms, np.arange(arms) > 0, draws=20)
    assert stated[0] == 0
    assert stated[1] > 0.99


@pytest.mark.parametrize("name", NAMES)
def test_a_million_rounds_leave_it_finite_and_on_the_best_arm(build, name):
    # A short horizon gives EXP3 a high rate, at which raw weights would overflow.
    bandit, best = build(name, 3, epsilon=0, horizon=1000), 0
    for _ in range(10**6):
        decision = bandit.choose(None)
        bandit.learn(decision, WIN if decision.arm == 1 else LOSS)
        best += decision.arm == 1
    json.dumps(bandit.state(), allow_nan=False)
    assert best > 950_000


@pytest.mark.parametrize("clusters", [1, 4])
@pytest.mark.parametrize("name", NAMES)
def test_a_tuner_with_many_arms_resumes_exactly_from_json(registry, name, clusters):
    def play(tuner, pending):
        for _ in range(150):
            pending = [*pending, tuner.ask()]
            tuner.tell(pending[0], pending[0].config["x"])
            yield pending.pop(0)

    settings = {"clusters": clusters, "partitioner": "grid", "registry": registry}
    tuner = Tuner(Space([Float("x", 0, 1)], 200), name, seed=1, **settings)
    list(play(tuner, []))
    pending = [tuner.ask() for _ in range(3)]
    twin = Tuner.from_state(json.loads(json.dumps(tuner.state())), registry=registry)
    assert list(play(twin, pending)) == list(play(tuner, pending))
