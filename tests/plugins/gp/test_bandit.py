"""The bandit, called as the core calls it."""

import tracemalloc
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_info, threadpool_limits

from abob_core import Feedback
from abob_core.testing import bandit_context
from abob_gp.bandit import GaussianProcessBandit
from abob_gp.model import Model


def test_the_model_runs_on_one_blas_thread_and_restores_the_rest(monkeypatch):
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    seen, bandit = set(), GaussianProcessBandit(bandit_context(8))
    monkeypatch.setattr(Model, "add", lambda *_, **__: seen.update(threads()))
    with threadpool_limits(2, "blas"):
        before = threads()
        bandit.learn(bandit.choose(None), Feedback(1.0, 1.0))
        assert (seen, threads()) == ({1}, before)


def test_65536_arms_are_searched_in_little_memory():
    points = np.random.default_rng(0).random((65_536, 4))
    context = replace(bandit_context(2), coordinates=points, columns=(0, 1, 2, 3))
    values = np.exp(-((points - 0.3) ** 2).sum(axis=1))
    tracemalloc.start()
    try:
        bandit = GaussianProcessBandit(context)
        for _ in range(60):
            decision = bandit.choose(None)
            bandit.learn(decision, Feedback(0.5, float(values[decision.arm])))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 30e6
    assert values[bandit.recommend(None)] > np.quantile(values, 0.999)
    assert bandit.choose(np.arange(65_536) == 777).arm == 777


def test_more_workloads_than_it_can_remember_push_out_the_oldest():
    bandit, rng = GaussianProcessBandit(bandit_context(8)), np.random.default_rng(0)
    for workload in range(20):
        bandit.enter(workload)
        for _ in range(25):
            decision = bandit.choose(None)
            value = (10 - abs(decision.arm - workload % 8)) * rng.lognormal(0, 0.01)
            bandit.learn(decision, Feedback(1.0, value))
        assert bandit.recommend(None) == workload % 8
    bandit.enter(0)
    assert bandit.recommend(None) is None
