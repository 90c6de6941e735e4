"""The Gaussian process, against scikit-learn's and against the plain form of its maths."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import approx_fprime
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import Kernel as SklearnKernel
from sklearn.metrics.pairwise import linear_kernel, rbf_kernel

from abob_core.testing import bandit_context
from abob_gp import settings
from abob_gp.arms import ListedArms
from abob_gp.fitting import Prior, Sample, Scales
from abob_gp.kernel import Inputs
from abob_gp.posterior import Posterior
from abob_gp.tasks import related

GRID = np.random.default_rng(0).integers(6, size=(60, 3)) / 5
ARMS = ListedArms(replace(bandit_context(2), coordinates=GRID, columns=(0, 1, 2)))
PRIOR = Prior(ARMS.encoding)
ALIKE = np.maximum(np.eye(settings.TASKS), 0.6)


def inputs(rows):
    """Each row is an arm, a task and a time."""
    arms, tasks, times = np.transpose(rows)
    return Inputs(arms, *ARMS.encoding.features(ARMS.points[arms]), tasks, times.astype(float))


def rounds(count, seed):
    rng = np.random.default_rng(seed)
    return np.column_stack(
        [rng.integers(25, size=count), rng.integers(2, size=count), range(count)]
    )


def some_logs():
    return np.random.default_rng(2).normal(0, 0.7, PRIOR.size)


class FromTheManual(SklearnKernel):
    """The formula of docs/model.md, written with scikit-learn's own parts."""

    def __init__(self, own):
        self.own = own

    def __call__(self, left, right=None, eval_gradient=False):
        k, right = self.own, left if right is None else right
        a, b = inputs(left.astype(int)), inputs(right.astype(int))
        lags, stretch = np.abs(np.subtract.outer(a.times, b.times)), np.sqrt(k.stretch)
        effects = k.joint * rbf_kernel(a.joint * stretch, b.joint * stretch, gamma=0.5)
        effects += linear_kernel(a.additive * k.additive, b.additive)
        effects += k.own * np.equal.outer(a.arms, b.arms)
        effects *= k.tasks[np.ix_(a.tasks, b.tasks)] * np.exp(-k.decay * lags)
        level = k.level + k.residual * np.equal.outer(a.arms, b.arms)
        level *= np.equal.outer(a.tasks, b.tasks)
        return effects + level + k.drift * np.exp(-lags / k.drift_rounds)

    def diag(self, rows):
        return self(rows).diagonal().copy()

    def is_stationary(self):
        return False


@pytest.fixture
def kernel():
    return replace(PRIOR.kernel(some_logs(), Scales(0.3), ALIKE), decay=0.01)


def reference(kernel, rows, values, counts):
    own = FromTheManual(kernel)
    return GaussianProcessRegressor(own, alpha=kernel.noise / counts, optimizer=None).fit(
        rows, values
    )


@pytest.mark.parametrize("at_once", [0, 1, 17, 40])
def test_the_posterior_is_that_of_scikit_learn_however_it_is_built(kernel, at_once):
    rng, rows, asked = (
        np.random.default_rng(1),
        rounds(40, 1),
        rounds(30, 2) + np.array([30, 0, 20]),
    )
    values, counts = rng.normal(0, 0.3, 40), rng.integers(1, 5, 40).astype(float)
    posterior = Posterior.given(kernel, inputs(rows[:at_once]), values[:at_once], counts[:at_once])
    for new in filter(len, np.array_split(np.arange(at_once, 40), 15)):
        posterior = posterior.extended(inputs(rows[new]), values[new], counts[new])
    mean, covariance = reference(kernel, rows, values, counts).predict(asked, return_cov=True)
    found = posterior.predict(inputs(asked), references=2)
    assert found.mean == pytest.approx(mean, abs=1e-9)
    assert found.variance == pytest.approx(covariance.diagonal(), abs=1e-9)
    assert found.covariance == pytest.approx(covariance[:2], abs=1e-9)


def test_a_pending_trial_lowers_the_variance_and_leaves_the_mean(kernel):
    rows, asked, ones = rounds(20, 1), rounds(30, 2), np.ones(20)
    values = np.random.default_rng(1).normal(0, 0.3, 20)
    before = Posterior.given(kernel, inputs(rows[:15]), values[:15], ones[:15])
    after = before.extended(inputs(rows[15:]), None, ones[15:]).predict(inputs(asked))
    stds = reference(kernel, rows, values, ones).predict(asked, return_std=True)[1]
    assert after.mean == pytest.approx(before.predict(inputs(asked)).mean)
    assert after.variance == pytest.approx(stds**2)


def test_the_likelihood_is_that_of_scikit_learn():
    """Steepness has a symmetric prior, so two opposite values differ only in their likelihood."""
    rows, values = rounds(40, 1), np.random.default_rng(1).normal(0, 0.3, 40)
    data = Sample(inputs(rows), values, np.ones(40), 0.0, 0.0)
    ours, theirs = [], []
    for logs in (some_logs(), -some_logs()):
        ours.append(PRIOR.cost(logs, data, Scales(0.3), ALIKE)[0])
        fitted = reference(PRIOR.kernel(logs, Scales(0.3), ALIKE), rows, values, np.ones(40))
        theirs.append(-fitted.log_marginal_likelihood_value_)
    assert ours[0] - ours[1] == pytest.approx(theirs[0] - theirs[1])


def test_the_fit_is_given_the_true_gradient():
    values = np.random.default_rng(1).normal(0, 0.1, 40)
    data = Sample(inputs(rounds(40, 1)), values, 1.0 + np.arange(40) % 3, 0.2, 39.0)

    def cost(logs):
        return PRIOR.cost(logs, data, Scales(0.3, 0.1, 0.05), ALIKE)

    numeric = approx_fprime(some_logs(), lambda logs: cost(logs)[0], 1e-6)
    assert cost(some_logs())[1] == pytest.approx(numeric, rel=1e-3, abs=1e-3)
    assert (
        cost(PRIOR.fit(some_logs(), data, Scales(0.3, 0.1, 0.05), ALIKE))[0] < cost(some_logs())[0]
    )


@pytest.mark.parametrize(("same", "low", "high"), [(True, 0.9, 1), (False, -0.1, 0.4)])
def test_a_task_is_found_to_be_like_another_only_if_it_is(same, low, high):
    rows = np.column_stack([np.arange(100) % 50, np.arange(100) // 50, np.arange(100)])
    bumps = np.sin(7 * GRID @ np.random.default_rng(3).normal(0, 0.4, (3, 2))) * 0.3
    values = bumps[rows[:, 0], 0 if same else rows[:, 1]]
    apart = np.eye(settings.TASKS)
    data = Sample(inputs(rows), values, np.ones(100), 0.0, 0.0)
    logs = PRIOR.fit(np.zeros(PRIOR.size), data, Scales(), apart)
    found = related(PRIOR.kernel(logs, Scales(), apart), data, apart, 1)
    assert low < found[0, 1] == found[1, 0] < high
