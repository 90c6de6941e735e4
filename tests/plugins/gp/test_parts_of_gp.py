"""The model's parts, each against the plain form of its maths."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import approx_fprime
from threadpoolctl import threadpool_info, threadpool_limits

from abob_core import AbobError, Decision, Feedback
from abob_core.testing import bandit_context
from abob_gp import fitting
from abob_gp.auto import Auto
from abob_gp.learner import Learner
from abob_gp.list_layout import LIST_BELIEFS, ListLayout
from abob_gp.memory import ARM, COUNT, VALUE, compact, sample
from abob_gp.model import Model
from abob_gp.posterior import Posterior


@pytest.fixture
def layout():
    return ListLayout(np.random.default_rng(0).integers(4, size=(30, 3)) / 3, (0, 1, 2))


def cells(arms, segments=0):
    values = np.random.default_rng(1).normal(size=len(arms))
    columns = np.broadcast_arrays(segments, arms, np.arange(len(arms)), 1, values)
    return np.column_stack(columns)


def test_the_fit_is_given_the_true_gradient(layout, monkeypatch):
    costs, prior, minimize = [], fitting.Prior(layout, LIST_BELIEFS), fitting.minimize

    def spy(cost, *args, **kwargs):
        costs.append(cost)
        return minimize(cost, *args, **kwargs)

    monkeypatch.setattr(fitting, "minimize", spy)
    table = cells(np.arange(40) % 17, np.arange(40) // 25)
    data = sample(table, np.array([0.1, 0.2]), np.array([0.7, 1.3]))
    start = np.random.default_rng(2).normal(size=prior.size)
    found = prior.fit(start, data, np.array([[1, 0.6], [0.6, 1]]), 0.2)
    (cost,) = costs
    numeric = approx_fprime(start, lambda weights: cost(weights)[0], 1e-6)
    assert cost(start)[1] == pytest.approx(numeric, abs=1e-3)
    assert cost(found)[0] < cost(start)[0]


def test_updates_give_the_textbook_posterior(layout):
    prior, pool = fitting.Prior(layout, LIST_BELIEFS), layout.features(np.arange(30))
    kernel = replace(prior.kernel(np.zeros(prior.size), 1.0, 0.1), walk=0.0, decay=0.0)
    arms = np.array([3, 8, 21, 5, 5, 5, 8, 12])
    table = cells(arms)
    data = sample(table[:3], np.array([0.1]), np.ones(1))
    posterior = Posterior(pool, arms[:3], data, kernel, np.ones((1, 1)))
    for arm, value in zip(arms[3:], table[3:, VALUE], strict=True):
        posterior.update(arm, value, 0.1)

    full = kernel.between(kernel.scaled(pool), kernel.scaled(pool)) + kernel.level
    gain = full[:, arms] @ np.linalg.inv(full[np.ix_(arms, arms)] + 0.1 * np.eye(8))
    covariance, centre = full - gain @ full[arms], data.centres[0]
    assert posterior.mean == pytest.approx(centre + gain @ (table[:, VALUE] - centre), abs=1e-5)
    assert posterior.variance == pytest.approx(covariance.diagonal(), abs=1e-5)
    assert posterior.column(12) == pytest.approx(covariance[12], abs=1e-5)


def test_merging_keeps_each_arms_count_and_mean():
    table = cells(np.arange(3000) % 100)
    kept = compact(table, 3000)
    arms = kept[:, ARM].astype(int)
    assert len(kept) <= 224
    assert np.bincount(arms, kept[:, COUNT]).tolist() == [30] * 100
    sums = np.bincount(arms, kept[:, COUNT] * kept[:, VALUE])
    assert sums == pytest.approx(table[:, VALUE].reshape(30, 100).sum(axis=0))


def test_the_best_cell_outlives_newer_ones():
    table = cells(np.arange(1000))
    table[0, VALUE] = 10
    assert compact(table, 1000)[:, ARM].tolist()[::223] == [0, 999]


def test_the_model_runs_on_one_blas_thread_and_restores_the_rest(monkeypatch):
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    seen, learner = [], Learner(bandit_context(8))
    monkeypatch.setattr(Model, "add", lambda *_: seen.append(threads()))
    with threadpool_limits(2, "blas"):
        before = threads()
        learner.learn(learner.choose(None), Feedback(1.0, 1.0))
        assert (seen, threads()) == ([{1}], before)


def test_65536_arms_are_searched_in_little_memory():
    points = np.random.default_rng(0).random((65_536, 4))
    context = replace(bandit_context(2), coordinates=points, columns=(0, 1, 2, 3))
    values = np.exp(-((points - 0.3) ** 2).sum(axis=1))
    tracemalloc.start()
    try:
        learner = Learner(context)
        for _ in range(60):
            decision = learner.choose(None)
            learner.learn(decision, Feedback(0.5, float(values[decision.arm])))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 30e6
    assert values[learner.recommend(None)] > np.quantile(values, 0.999)
    assert learner.choose(np.arange(65_536) == 777).arm == 777


def test_the_net_takes_over_from_a_model_that_is_misled():
    bandit, rewards = Auto(bandit_context(8)), []
    for _ in range(2500):
        decision = bandit.choose(None)
        # The model reads the value, and the net the reward.
        rewards.append(decision.arm / 7)
        bandit.learn(decision, Feedback(rewards[-1], 8.0 - decision.arm))
    assert np.mean(rewards[100:200]) < 0.2
    assert np.mean(rewards[-300:]) > 0.75
    assert bandit.recommend(None) is None


def test_the_net_gets_few_rounds_while_the_model_does_well():
    bandit, decisions = Auto(bandit_context(8)), list[Decision]()
    for _ in range(1500):
        decisions.append(decision := bandit.choose(None))
        bandit.learn(decision, Feedback(decision.arm / 7, 1.0 + decision.arm))
    assert 0 < sum(len(decision.inner) == 2 for decision in decisions) < 15


def test_auto_without_its_net_says_what_to_install():
    def missing(parent, child):
        raise AbobError(f"unknown bandit {parent!r}")

    with pytest.raises(AbobError, match="install plugins/tsallis"):
        Auto(replace(bandit_context(8), hierarchy=missing))
