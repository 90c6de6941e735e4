"""Rounds are averaged into a bounded number of cells."""

import math

import numpy as np
import pytest

from abob_gp import settings
from abob_gp.cells import ARM, COUNT, FREEDOM, SQUARES, TASK, VALUE, compacted, table, working_set


def cells(arms, tasks=0):
    values = np.random.default_rng(1).normal(size=len(arms))
    return table(zip(*np.broadcast_arrays(tasks, arms, np.arange(len(arms)), values), strict=True))


def test_merging_keeps_each_arms_count_and_mean():
    rounds = cells(np.arange(3000) % 100)
    kept = compacted(rounds, 3000, None, math.inf)
    arms, values = kept[:, ARM].astype(int), rounds[:, VALUE].reshape(30, 100)
    assert len(kept) <= settings.CELLS
    assert np.bincount(arms, kept[:, COUNT]).tolist() == [30] * 100
    assert np.bincount(arms, kept[:, COUNT] * kept[:, VALUE]) == pytest.approx(values.sum(axis=0))


@pytest.mark.parametrize(("apart", "freedom"), [(1, 3), (4 * settings.NEAR, 0)])
def test_only_repeats_that_are_near_in_time_show_the_noise(apart, freedom):
    rounds = table((0, 7, apart * n, value) for n, value in enumerate([1, 2, 3, 4]))
    (cell,) = compacted(rounds, 3000, None, math.inf)
    assert (cell[FREEDOM], cell[SQUARES]) == (freedom, 5 if freedom else 0)


def test_a_round_that_still_shows_other_arms_keeps_its_own_cell():
    kept = compacted(cells(np.zeros(5)), 3000, None, math.inf, apart=[3])
    assert kept[:, COUNT].tolist() == [4, 1]


def test_the_baseline_the_best_and_the_worst_outlive_newer_cells():
    rounds = cells(np.arange(1000))
    rounds[:3, VALUE] = 0, 10, -10
    kept = compacted(rounds, 1000, 0, math.inf)[:, ARM].tolist()
    assert (len(kept), kept[:3], kept[-1]) == (settings.CELLS, [0, 1, 2], 999)


def test_a_finite_memory_lets_new_rounds_outweigh_many_old_ones():
    kept = cells(np.zeros(500))
    kept[:, VALUE] = 1
    for now in range(500, 512):
        kept = compacted(np.vstack([kept, table([(0, 0, now, -1)])]), now, None, 12)
    assert kept[:, COUNT].tolist() == [12]
    assert kept[0, VALUE] < 0


def test_a_posterior_rests_mostly_on_its_own_task():
    kept = working_set(cells(np.arange(600), np.arange(600) % 3), 1, None)
    assert np.bincount(kept[:, TASK].astype(int)) == pytest.approx([37, 150, 37], abs=1)
