"""A run keeps its arms, however its recording would be read today."""

import itertools
import json
import os
import subprocess
import sys

import pytest

from abob_core import AbobError, RunLog, resume, tune
from harness import released_sources, rounds_in

GRID = list(itertools.product([1, 2, 4, 8], [16, 32, 64, 128]))
JOB = {"adapter": "replay", "algo": "uniform", "clusters": 1, "seed": 3}
MAKE_RUNS = """
import json, sys, abob_core, abob_replay
assert all(package.__file__.startswith(sys.argv[1]) for package in (abob_core, abob_replay))
for job in json.load(sys.stdin):
    abob_core.tune(**job)
"""


def table(header, rows):
    """Return CSV whose last column, the metric, has a value of its own in each row."""
    lines = (",".join(map(str, (*row, 100 + i * 7919 % 10007))) for i, row in enumerate(rows))
    return "\n".join([f"{header},score", *lines]) + "\n"


def late(name, cell):
    """Return a table with a column that is empty in its first 3,000 rows."""
    return table(f"x,{name}", [(i % 3, "") for i in range(3000)] + [(0, cell), (1, cell)])


def json_lines(name, cells):
    return "".join(f'{{"{name}": {cell}, "score": {i}}}\n' for i, cell in enumerate(cells))


RECORDINGS = {
    "tied measurement": table("Width,depth,runtime", [(a, b, a + b // 64) for a, b in GRID]),
    "job id": table("job_id,x", [(f"j{9 - i}", i // 3) for i in range(6)]),
    "attempt": table("attempt,x", [(i % 3, i // 3) for i in range(12)]),
    "attempt in a trace": table("step,attempt,x", [(i, i % 2, i % 3) for i in range(50)]),
    "value spelt twice": table(
        "width,depth,runtime",
        [("1.0" if i == 0 else a, b, 12.37 / a) for i, (a, b) in enumerate(GRID)],
    ),
    "late knob": late("cache", "on"),
    "late prefixed knob": late("config.cache", "on"),
    "late measurement": late("latency", 5),
    "late workload": late("workload", "day"),
    "late clock": late("step", 7),
    "late status": late("status", "ok"),
    "renamed version": table("python", [("3.9",), ("3.10",), ("3.11",)]),
    "merged versions": table("python", [("3.1",), ("3.10",), ("3.9",)]),
    "version in JSON": json_lines("python", ["3.9", "3.10", "3.11"]),
    "list in JSON": json_lines("rates", ["[0.10, 1e-3]", "[0.1, 0.001]", '["0.10", 2]']),
    "unused number": table("config.a,config.b", [(1, ""), (1, 4), (2, 8), (2, 2)]),
    "unused word": table("config.a,config.b", [(1, ""), (1, "unused"), (2, "on")]),
    "unused version": table("config.a,config.b", [(1, ""), (2, "3.9"), (3, "3.10")]),
    "attempt and a lacking workload": table(
        "workload,attempt,x", [*itertools.product(["day", "night"], [1, 2], [4, 8]), ("day", 3, 4)]
    ),
}
"""The first release read each of these in another way than the second does."""
UNCHANGED = {
    "text beside its number": table("x", [("1",), ("'1",), ("true",), ("'3.10",), ("3.10",)]),
    "constant column of a knob's name": table("x,X", [(1, 1), (1, 2), (1, 3)]),
    "unused number that merges nothing": table("config.a,config.b", [(1, ""), (2, 4), (3, 8)]),
}
CASES = [("09865c5", name) for name in {**RECORDINGS, **UNCHANGED}]
# The second release refuses most files with a column that begins late.
CASES += [("4ca17b2", name) for _, name in CASES if not name.startswith("late")]


@pytest.fixture(scope="module")
def released_runs(tmp_path_factory):
    """Have each release make a short and a long run of its recordings, with the same seed."""
    folders = {}
    for commit in dict(CASES):
        folder = folders[commit] = tmp_path_factory.mktemp(commit)
        jobs = []
        for name in (name for own, name in CASES if own == commit):
            trace = folder / f"{name}.csv"
            trace.write_text({**RECORDINGS, **UNCHANGED}[name])
            job = {**JOB, "options": {"replay": {"trace": str(trace), "phase": 7}}}
            job["metric"] = "score" if ",runtime," in trace.read_text() else None
            jobs += [{**job, "steps": n, "run_dir": str(folder / f"{name} {n}")} for n in (20, 120)]
        path = os.pathsep.join(map(str, released_sources(commit, folder)))
        command, env = [sys.executable, "-c", MAKE_RUNS, folder], {**os.environ, "PYTHONPATH": path}
        subprocess.run(command, input=json.dumps(jobs), text=True, env=env, check=True)
    return folders


def played(run_dir):
    return [(past.arm, past.config, past.value) for past in rounds_in(run_dir)]


@pytest.mark.parametrize(("commit", "name"), CASES)
def test_a_released_run_goes_on_as_its_release_would_have(released_runs, commit, name):
    short, long = (released_runs[commit] / f"{name} {steps}" for steps in (20, 120))
    assert resume(short, steps=100).steps == 120
    assert played(short) == played(long)


@pytest.fixture
def started(tmp_path):
    """Make a short run on a recording, and then give the recording another content."""

    def start(before, after, **settings):
        trace = tmp_path / "recording.csv"
        trace.write_text(before)
        options = {"replay": {"trace": trace, "phase": 5}}
        folder = tune(**JOB, steps=10, options=options, **settings).run_dir
        trace.write_text(after)
        return folder

    return start


def test_configurations_that_were_added_to_the_recording_are_left_out(started):
    folder = started("x,y,score\n2,a,20\n4,b,40\n", "y,x,score\nb,2,9\nb,4,40\na,1,9\na,2,20\n")
    resume(folder, steps=50)
    assert {(config["x"], value) for _, config, value in played(folder)[10:]} == {(2, 20), (4, 40)}


def test_the_stored_metric_and_direction_hold(started):
    header = "step,goal,x,outcome,p99,rps\n"
    rows = "0,{0},1,ok,5,70\n1,{0},2,ok,9,80\n"
    folder = started(header + rows.format("minimize p99"), header + rows.format("maximize rps"))
    result = resume(folder, steps=50)
    assert {value for _, _, value in played(folder)[10:]} == {5, 9}
    assert result.regret.dynamic == 4 * sum(value == 9 for _, _, value in played(folder))
    with RunLog(folder) as log:
        assert [(m.name, m.direction) for m in log.metrics] == [("p99", "minimize")]


@pytest.mark.parametrize(
    ("after", "cause"),
    [
        ("x,y,score\n1,a,5\n2,c,6\n3,a,7\n", "no measurement of the run's arm x=2 y=b"),
        ("x,y,score\n1,a,5\n2,b,failed\n3,a,7\n", "no measurement of the run's arm x=2 y=b"),
        ("x,y,score\n7,a,5\n", "arm x=1 y=a, nor of 2 more"),
        ("x,score\n1,5\n2,6\n3,7\n", "no column for the run's knob 'y'"),
        ("x,y,points\n1,a,5\n2,b,6\n3,a,7\n", "no column 'score'"),
    ],
)
def test_what_the_recording_has_lost_is_named(started, after, cause):
    folder = started("x,y,score\n1,a,5\n2,b,6\n3,a,7\n", after)
    with pytest.raises(AbobError, match=cause):
        resume(folder, steps=5)
    assert len(played(folder)) == 10
