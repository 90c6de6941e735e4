import itertools

from abob_core.learn.incidents.harm import Harm
from abob_core.learn.rounds import LONE, Round

BREACH = Round(1, "breach", detail="too slow")


def aside(harm, now):
    return harm.barred(now)[1].tolist()


def test_an_arm_is_set_aside_for_twice_as_long_each_time():
    harm, now, waits = Harm(), 0, []
    for _ in range(3):
        harm.fault(BREACH, now)
        assert aside(harm, now) == [1]
        free = next(step for step in itertools.count(now) if not aside(harm, step))
        waits.append(free - now)
        now = free
    assert waits == [25, 50, 100]


def test_a_long_clean_record_cancels_earlier_faults():
    harm = Harm()
    for now in range(20_000):
        harm.clean(1, LONE) if now % 1000 else harm.fault(BREACH, now)
    assert not aside(harm, 19_025)
    assert not harm.distrusted(20_000)


def test_a_pardon_clears_faults_and_leaves_bans():
    harm = Harm()
    harm.fault(BREACH, 0)
    harm.ban(2, "the server went down")
    harm.pardon()
    assert ([arms.tolist() for arms in harm.barred(0)], harm.distrusted(0)) == ([[2], []], [2])


def test_clean_arms_are_forgotten_in_time_and_faults_are_not():
    harm = Harm()
    harm.fault(BREACH, 0)
    for arm in range(2, 2000):
        harm.clean(arm, LONE)
    assert len(harm.entries) < 300
    assert (harm.distrusted(2000), harm.entries[1].reason) == ([1], "too slow")
