import numpy as np
import pytest

from abob_core.learn.confirm.sequential_test import SequentialTest
from abob_core.learn.rounds import BASELINE, LONE, Round


def claims(seed, gain, steps, cold=0.0):
    """Offer a new candidate whenever one is wanted, on a level that wanders, with skewed noise.

    The candidate runs between the pairs. Any change costs the share `cold`, which then fades.
    """
    rng = np.random.default_rng(seed)
    levels = np.exp(np.cumsum(rng.normal(0.002, 0.02, steps)) + rng.exponential(0.1, steps))
    test, chill, last = SequentialTest(), 0.0, False
    for now, level in enumerate(levels.tolist()):
        arm, role = test.ask(LONE, 0, now, lambda now=now: now, lambda _: 0, rng) or (now, None)
        chill, last = cold if (arm == BASELINE) != last else 0.8 * chill, arm == BASELINE
        value = level * (1 - chill) * (1 if arm == BASELINE else gain)
        if role and (shown := test.tell(Round(arm, value=value, role=role), True, now, "maximize")):
            yield shown[1]


def test_both_sides_pay_alike_for_a_change():
    assert sum(any(claims(seed, 1.0, 3000, cold=0.8)) for seed in range(100)) <= 5


def test_at_most_5_percent_of_flat_drifting_runs_ever_claim_a_gain():
    assert sum(any(claims(seed, 1.0, 5000)) for seed in range(400)) <= 20


def test_a_true_gain_is_claimed_and_covered():
    gains = [next(claims(seed, 1.3, 2000)) for seed in range(100)]
    assert sum(gain.low <= 1.3 <= gain.high for gain in gains) >= 95
    assert np.median([gain.ratio for gain in gains]) == pytest.approx(1.3, rel=0.03)


def test_a_gain_is_withdrawn_if_its_blocks_turn_out_to_have_been_too_short():
    test, rng = SequentialTest(), np.random.default_rng(0)
    for now in range(1000):
        arm, role = test.ask(LONE, 0, now, lambda: 1, lambda _: 4, rng) or (1, None)
        if role:
            test.tell(
                Round(arm, value=1 if arm == BASELINE else 2, role=role), True, now, "maximize"
            )
    test.outdate(lambda _: 5)
    assert test.confirmed(0)[0] == 1
    test.outdate(lambda _: 12)
    assert test.confirmed(0) is None
