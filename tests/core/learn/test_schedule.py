"""How many rounds chance gives to the baseline."""

import numpy as np
import pytest

from abob_core import Int, RunLog, Space, tune


def baseline_chances(slope, **job):
    """Return the chances of the baseline rounds that were drawn after round 250."""
    now, rng = {}, np.random.default_rng(0)
    result = tune(
        Space([Int("n", 1, 4)]),
        apply=now.update,
        measure=lambda: (1 + slope * now["n"]) * rng.lognormal(0, 0.03),
        baseline={"n": 1},
        **{"steps": 800, "seed": 0, "confirm": 0, **job},
    )
    with RunLog(result.run_dir) as log:
        drawn = "SELECT probability FROM rounds WHERE kind = 'baseline' AND id > 250"
        return [chance for (chance,) in log.query(drawn)]


def test_the_default_share_falls_once_a_gain_is_plain():
    assert set(baseline_chances(1)) == {0.01}


def test_it_stays_while_there_is_no_gain():
    assert np.median(baseline_chances(0)) == 0.05


@pytest.mark.parametrize(
    ("job", "share"),
    [
        ({"baseline_share": 0.05}, 0.05),
        ({"baseline_share": 0.2, "least_baseline_share": 0.1}, 0.1),
        ({"algo": "ucb"}, 0.05),
    ],
)
def test_a_given_share_is_kept_and_so_is_that_of_a_published_bandit(job, share):
    assert set(baseline_chances(1, **job)) == {share}


@pytest.mark.parametrize("seed", range(4))
def test_it_falls_only_once_what_the_run_delivered_can_be_told(seed):
    now, rng = {}, np.random.default_rng(seed)
    parts = {"apply": now.update, "measure": lambda: now["n"] * rng.lognormal(0, 0.03)}
    result = tune(Space([Int("n", 1, 4)]), **parts, baseline={"n": 1}, steps=250, seed=seed)
    assert 3 < result.delivered.ratio < 4.1
