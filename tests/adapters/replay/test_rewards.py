import pickle
import tracemalloc
from collections import Counter

import numpy as np
import pytest

from abob_core import Metric, Regret, resume, tune
from abob_core.testing import SimulationSuite
from harness import rounds_in

TABLE = "workload,x,score\nday,1,10\nday,2,4\nnight,1,1\nnight,2,5\n"
TRACE = "step,x,score\n0,1,0\n2,2,30\n4,1,40\n6,2,10\n"


class TestTable(SimulationSuite):
    name = "replay"


class TestTrace(SimulationSuite):
    name = "replay"

    @pytest.fixture
    def options(self, saved):
        return {"trace": saved(TRACE)}


def samples(simulation, arm, steps):
    return [simulation.sample(arm, step) for step in range(steps)]


def test_workloads_take_turns_every_phase(replay):
    assert samples(replay(TABLE, phase=2), 0, 6) == [10, 10, 1, 1, 10, 10]


def test_a_table_lasts_long_enough_to_meet_every_workload(replay):
    assert [replay(TABLE).length(), replay(TABLE, phase=4000).length()] == [1000, 8000]


def test_one_workload_can_be_replayed_alone(replay, refusal):
    assert set(samples(replay(TABLE, workload="Night", phase=1), 1, 4)) == {5}
    assert "Choices: day, night" in refusal(TABLE, workload="dusk")
    assert "no column 'workload'" in refusal(TRACE, workload="day")


def test_repeats_are_drawn_evenly_and_independently(replay):
    text = "x,score\n" + "".join(f"{x},{v}\n" for x in (1, 2) for v in (1, 2, 3))
    first, other_arm = (samples(replay(text), arm, 9001) for arm in (0, 1))
    for other in first[1:], other_arm, samples(replay(text, seed=1), 0, 9001):
        pairs = Counter(zip(first, other, strict=False))
        assert len(pairs) == 9
        assert all(880 < count < 1120 for count in pairs.values())


def test_a_trace_is_interpolated_between_each_arms_samples_and_held_beyond_them(replay):
    trace = replay(TRACE)
    assert trace.length() == 7
    assert samples(trace, 0, 7) == [0, 10, 20, 30, 40, 40, 40]
    assert samples(trace, 1, 7) == [30, 30, 30, 25, 20, 15, 10]


def test_a_trace_starts_again_after_its_end(replay):
    assert samples(replay(TRACE), 0, 10)[7:] == [0, 10, 20]


def test_uneven_times_are_interpolated_in_time(replay):
    assert samples(replay("time,x,score\n0,1,0\n1,2,7\n10,1,100\n"), 0, 3) == [0, 10, 100]


def test_samples_of_one_moment_are_averaged(replay):
    assert samples(replay("step,x,score\n0,1,2\n0,1,4\n1,1,5\n"), 0, 2) == [3, 5]


def test_a_failed_measurement_keeps_its_round_and_is_bridged(replay):
    assert samples(replay("step,x,score\n0,1,2\n1,1,\n2,1,4\n3,1,\n"), 0, 5) == [2, 3, 4, 4, 2]


@pytest.mark.parametrize(
    ("direction", "expected"),
    [("maximize", [Regret(6, 6), Regret(6, 10)]), ("minimize", [Regret(0, 0), Regret(-4, 0)])],
)
def test_regret_is_against_the_best_fixed_arm_and_the_best_of_each_moment(
    replay, direction, expected
):
    table = replay(TABLE, direction=direction, phase=1)
    assert table.regret(np.array([1, 0]), [1, 2]) == expected


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("timed", [True, False])
def test_regret_and_means_agree_with_a_dense_array_of_samples(replay, timed, sign):
    rng = np.random.default_rng(0)
    if timed:
        rows = [f"{step},{rng.integers(40)},{rng.normal()}" for step in range(0, 300, 3)]
    else:
        rows = [f"{workload},{x},{rng.normal()}" for workload in "abc" for x in range(9)]
    text = "\n".join([f"{'step' if timed else 'workload'},x,score", *rows])
    built = replay(text, direction="maximize" if sign > 0 else "minimize", phase=7)
    dense = np.array([samples(built, arm, 1200) for arm in range(len(built.space()))])
    played = rng.integers(len(dense), size=1200)
    assert built.means() == pytest.approx(dense[:, : built.length()].mean(axis=1))
    for at in [1, 50, 298, 299, 1200], [7]:
        for count, regret in zip(at, built.regret(played, at), strict=True):
            scores = sign * dense[:, :count]
            earned = scores[played[:count], np.arange(count)].sum()
            assert regret.fixed == pytest.approx(scores.sum(axis=1).max() - earned)
            assert regret.dynamic == pytest.approx(scores.max(axis=0).sum() - earned)


def test_a_trace_never_becomes_an_array_of_steps_by_arms(replay):
    arms, steps = 500, 20_000
    rows = (f"{40 * arm + late},{arm},{late}" for arm in range(arms) for late in (0, 39))
    text = "\n".join(["step,x,score", *rows])
    tracemalloc.start()
    try:
        trace = replay(text)
        trace.means()
        trace.regret(np.arange(steps) % arms, [steps])
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert trace.length() == steps
    assert peak < arms * steps


@pytest.mark.parametrize("trace", [None, TRACE])
def test_a_replay_survives_pickling(replay, trace):
    built = replay(trace, seed=3)
    assert samples(pickle.loads(pickle.dumps(built)), 1, 50) == samples(built, 1, 50)


def test_a_file_is_read_once_until_it_changes(replay, saved):
    path = saved(TABLE)
    assert replay(path).space() is replay(path, seed=1).space()
    path.write_text(TABLE + "day,3,1\nnight,3,1\n")
    assert len(replay(path).space()) == 3


@pytest.mark.parametrize(("recording", "arms"), [("grid", 64), ("paper", 256)])
def test_the_shipped_recordings_need_no_file_and_favour_no_one_arm(replay, caplog, recording, arms):
    built = replay(recording=recording)
    assert (len(built.space()), built.length()) == (arms, 6 * 250)
    assert built.metrics() == [Metric("throughput", "MB/s")]
    best_fixed = np.full(1500, built.means().argmax())
    (regret,) = built.regret(best_fixed, [1500])
    assert regret.fixed == pytest.approx(0, abs=1e-6)
    assert regret.dynamic > 0
    assert not caplog.messages


@pytest.mark.parametrize(("direction", "best"), [("maximize", 3), ("minimize", 1)])
def test_a_run_follows_the_metric_and_its_direction(saved, direction, best):
    trace = saved("X, Speed \n1,10\n2,20\n3,30\n")
    result = tune(adapter="replay", algo="tsallis", trace=trace, metric="speed", seed=0,
                  direction=direction, clusters=1)  # fmt: skip
    assert (result.best, result.steps) == ({"x": best}, 1000)
    assert 0 < result.regret.fixed == result.regret.dynamic < 10 * 1000 / 4


def test_a_resumed_replay_sees_what_an_unbroken_one_does():
    job = {"adapter": "replay", "algo": "tsallis", "clusters": 1, "seed": 5}
    whole, part = tune(steps=300, **job), tune(steps=120, **job)
    assert resume(part.run_dir, steps=180).regret == whole.regret
    assert [r.value for r in rounds_in(part.run_dir)] == [r.value for r in rounds_in(whole.run_dir)]
