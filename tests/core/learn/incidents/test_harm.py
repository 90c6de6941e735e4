import itertools

from abob_core.learn.quarantine import Quarantine


def test_an_arm_is_set_aside_for_twice_as_long_each_time():
    quarantine, now, waits = Quarantine(3), 0, []
    for _ in range(3):
        quarantine.record_failure(1, now)
        assert quarantine.allowed(now).tolist() == [True, False, True]
        free = next(step for step in itertools.count(now) if quarantine.allowed(step) is None)
        waits.append(free - now)
        now = free
    assert waits == [25, 50, 100]


def test_a_long_clean_record_cancels_earlier_failures():
    quarantine = Quarantine(2)
    for now in range(20_000):
        quarantine.record_success(1) if now % 1000 else quarantine.record_failure(1, now)
    assert quarantine.allowed(19_025) is None
    assert quarantine.recommendable(20_000).all()
