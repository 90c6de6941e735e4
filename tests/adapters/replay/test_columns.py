import itertools

import numpy as np
import pytest

GRID = list(itertools.product([1, 2, 4, 8], [16, 32, 64, 128]))


def table(header, rows):
    return "\n".join([header, *(",".join(map(str, row)) for row in rows)])


def test_columns_that_number_or_annotate_rows_are_not_knobs(replay):
    rows = [(i, "a", i % 2, f"note {i}", "v1", *GRID[i], 5) for i in range(16)]
    text = table("run_id,host,repeat,Notes,build,threads,batch,score", rows)
    assert replay(text).space().names == ("batch", "threads")


@pytest.mark.parametrize("name", ["p99", "watts", "time"])
def test_another_measurement_in_a_sweep_is_not_a_knob_and_that_is_said(replay, caplog, name):
    rng = np.random.default_rng(0)
    text = table(f"threads,batch,{name},score", [(*c, rng.random(), 1) for c in GRID])
    built = replay(text, "score")
    assert (built.space().names, built.length()) == (("batch", "threads"), 1000)
    assert name in caplog.text


def test_a_rounded_measurement_in_a_long_trace_is_not_a_knob(replay):
    rng = np.random.default_rng(0)
    rows = [(step, rng.integers(4), rng.integers(90), 1) for step in range(400)]
    assert replay(table("step,threads,latency_ms,score", rows), "score").space().names == (
        "threads",
    )


def test_the_continuous_knobs_of_a_random_search_are_kept(replay):
    rng = np.random.default_rng(0)
    rows = [(rng.random(), rng.integers(3), rng.random()) for _ in range(30)]
    assert replay(table("rate,layers,score", rows)).space().names == ("layers", "rate")


def test_a_knob_may_be_named_like_a_metric_or_a_counter(replay):
    rows = [(a, b, index, 1) for a, b in GRID for index in ("btree", "hash")]
    text = table("sched_latency_ns,cpu,index,score", rows)
    assert replay(text, "score").space().names == ("cpu", "index", "sched_latency_ns")


@pytest.mark.parametrize("given", [("Step,threads",), ("Step", "threads")])
def test_knob_columns_override_what_is_inferred(read, given):
    text = "STEP,threads,other,score\n1,1,7,10\n1,1,8,20\n2,1,9,40\n"
    assert read(text, knob_columns=given) == [
        ({"Step": 1, "threads": 1}, 15),
        ({"Step": 2, "threads": 1}, 40),
    ]


def test_knob_columns_must_exist_and_differ_from_the_metric(refusal):
    assert "no column 'y' for --knob-columns" in refusal("x,score\n1,2\n", knob_columns=("y",))
    assert "is the metric" in refusal("x,score\n1,2\n", "score", knob_columns=("score",))


def test_the_metric_must_be_named_where_there_is_a_choice(refusal):
    assert "--metric. The columns: x, iops, latency" in refusal("x,iops,latency\n1,2,3\n")


def test_maximising_a_cost_by_default_draws_a_warning(replay, caplog):
    replay("x,latency\n1,2\n", direction="maximize")
    assert not caplog.messages
    replay("x,latency\n1,2\n")
    assert "give --minimize" in caplog.text


def test_a_few_iterations_are_repeats(replay):
    built = replay("iteration,x,score\n1,1,10\n2,1,20\n")
    assert {built.sample(0, step) for step in range(0, 40, 2)} == {10, 20}


@pytest.mark.parametrize(
    ("name", "good", "bad"), [("status", "OK", "crashed"), ("exit_code", 0, 137)]
)
def test_a_zero_in_a_row_that_failed_is_no_measurement(read, caplog, name, good, bad):
    assert read(f"x,score,{name}\n1,5,{good}\n1,0,{bad}\n") == [({"x": 1}, 5)]
    assert "1 of 2 measurements failed" in caplog.text


def test_a_configuration_that_lacks_a_workload_is_left_out_and_counted(read, refusal, caplog):
    text = "workload,x,score\nread,1,2\nread,2,2\nread,3,2\nWrite,1,4\nwrite,3,6\n"
    assert read(text) == [({"x": 1}, 3), ({"x": 3}, 4)]
    assert "line 3 has no measurement under 'Write'" in caplog.text
    assert "1 of 3 configurations" in caplog.text
    assert "--workload" in refusal("workload,x,score\nread,1,2\nwrite,2,2\n")


def test_a_timed_trace_keeps_its_own_order_of_workloads(replay):
    text = "step,workload,x,score\n0,a,1,1\n1,b,1,5\n2,,1,6\n3,a,1,3\n"
    assert [replay(text).sample(0, step) for step in range(4)] == [1, 5, 6, 3]
    alone = replay(text.replace(",,", ",b,"), workload="a")
    assert [alone.sample(0, step) for step in range(alone.length())] == [1, 3]


def test_numbered_arms_are_the_knob_where_there_is_no_other(replay):
    assert replay("step,arm,reward\n0,0,1\n1,1,2\n").space().names == ("arm",)
    assert replay("step,arm,x,reward\n0,0,4,1\n1,1,8,2\n").space().names == ("x",)


@pytest.mark.parametrize("name", ["Time (ms)", "ts_epoch", "elapsed", "t"])
def test_a_clock_goes_by_many_names(replay, name):
    assert replay(f"{name},x,iops\n0,1,0\n5,2,1\n10,1,8\n").sample(0, 1) == 4


def test_a_swept_t_is_not_silently_a_clock(replay, caplog):
    assert replay(table("t,batch,score", [(*c, 1) for c in GRID])).length() == 1000
    assert "column 't' is left out" in caplog.text
