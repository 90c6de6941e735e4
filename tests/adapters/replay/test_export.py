import contextlib
import csv
import io
import json
import sqlite3

import pytest

from abob_core import Choice, Float, Metric, Refused, Space, tune
from abob_core.cli.main import main
from harness import abob, abob_error, abob_json, rounds_in

TEXTS = ["=1+1", "@SUM(A1)", "-O2", "+x", "007", "1e3", "3-4", "TRUE", "'a", "a;=1", "é, b", ""]


def run(knobs, measure, **job):
    now = {}
    job = {"algo": "tsallis", "clusters": 1, "seed": 0, "steps": 150, **job}
    return tune(Space(knobs), apply=now.update, measure=lambda: measure(now), **job).run_dir


@pytest.fixture
def finished():
    def measure(now):
        if now["threads"] == 8:
            raise Refused("=too many")
        return {"latency": 10 - now["threads"] + now["Fast"], "cpu": -now["threads"]}

    knobs = [Choice("threads", [1, 2, 8]), Choice("Fast", [False, True])]
    baseline = {"threads": 1, "Fast": False}
    return run(knobs, measure, metric="latency", direction="minimize", baseline=baseline)


@pytest.fixture
def exported(capsys):
    def export(run_dir):
        assert main(["export", str(run_dir)]) == 0
        return capsys.readouterr().out

    return export


def rows_of(text):
    return list(csv.DictReader(io.StringIO(text)))


def test_every_step_is_a_row_with_its_knobs_and_metrics(finished, exported):
    text, rounds = exported(finished), rounds_in(finished, "kind != 'confirm'")
    header = "step,time,kind,host,goal,threads,Fast,outcome,latency,cpu,detail,role,workload"
    assert text.splitlines()[0] == header
    rows = rows_of(text)
    assert [row["step"] for row in rows] == list(map(str, range(150)))
    assert {row["kind"] for row in rows} == {"tune", "baseline"}
    assert {row["detail"] for row in rows} == {"", "'=too many"}
    for row, past in zip(rows, rounds, strict=True):
        assert {name: json.loads(row[name]) for name in past.config} == past.config
        assert [row["outcome"], row["cpu"]] == [past.outcome, str(past.metrics.get("cpu", ""))]


def test_role_and_workload_are_exported_and_never_taken_for_knobs(exported, read):
    turn = iter(range(1000))

    def measure(now):
        step = next(turn)
        return None if 50 <= step < 60 else {"rate": now["n"], "reads": 1 + 9 * (step // 30 % 2)}

    folder = run([Choice("n", [1, 2])], measure, metric="rate", context="reads", baseline={"n": 1})
    rows, rounds = rows_of(exported(folder)), rounds_in(folder, "kind IN ('tune', 'baseline')")
    logged = [(past.role or "", str(past.workload)) for past in rounds]
    assert [(row["role"], row["workload"]) for row in rows] == logged
    assert {("", "0"), ("", "1"), ("hold", "1")} <= set(logged)
    order = ["step", "goal", "rate", "workload", "outcome", "role", "n"]
    moved = "\n".join(map(",".join, [order, *([row[name] for name in order] for row in rows)]))
    for trace in exported(folder), moved:
        assert [config for config, _ in read(trace)] == [{"n": 1}, {"n": 2}]


def test_a_knob_called_workload_keeps_its_column(exported, read):
    text = exported(run([Choice("workload", [1, 2])], lambda now: now["workload"], steps=20))
    assert ",goal,workload,outcome,value,detail,role,round:workload\n" in text
    assert read(text) == [({"workload": 1}, 1), ({"workload": 2}, 2)]


def test_a_run_folder_and_its_export_replay_alike_with_no_options(finished, exported, replay, read):
    expected = [({"Fast": f, "threads": t}, 10 - t + f) for f in (False, True) for t in (1, 2)]
    for trace in finished, finished / "run.db", exported(finished):
        assert read(trace) == expected
        assert replay(trace).metrics() == [Metric("latency", direction="minimize")]
        assert replay(trace).length() == 150
        assert [mean for _, mean in read(trace, "cpu")] == [-1, -2, -1, -2]


def test_a_run_states_its_knobs_and_the_direction_of_the_tuned_metric_alone(
    replay, caplog, tmp_path
):
    (tmp_path / "n").write_text("1")
    job = {"adapter": "command", "knob": "n=1,2", "get_cmd": "cat n", "set_cmd": "echo $n > n"}
    job |= {"reward_cmd": "echo 5 7", "reward_regex": r"(?P<rps>\S+) (?P<p99>\S+)"}
    with contextlib.chdir(tmp_path):
        folder = tune(**job, algo="uniform", clusters=1, steps=4, confirm=0).run_dir
    caplog.clear()
    replay(folder)
    assert not caplog.messages
    replay(folder, "p99")
    assert "which way 'p99' is better" in caplog.text


def test_hundreds_of_configurations_that_were_measured_once_replay(exported, read, caplog):
    now, space = {}, Space([Float("cpu_cost", 0, 9), Float("latency_ms", 0, 9)], 4000)
    job = {"algo": "uniform", "clusters": 1, "seed": 0, "steps": 300}
    folder = tune(space, apply=now.update, measure=lambda: sum(now.values()), **job).run_dir
    tried = {tuple(past.config.values()) for past in rounds_in(folder)}
    assert len(tried) > 250
    caplog.clear()
    for trace in folder, exported(folder):
        found = {tuple(config.values()): mean for config, mean in read(trace)}
        assert found == pytest.approx({arm: sum(arm) for arm in tried}, abs=1e-6)
    assert not caplog.messages


def test_an_export_whose_columns_were_moved_does_not_take_a_metric_for_a_knob(
    finished, exported, read
):
    order = ["step", "goal", "latency", "threads", "outcome", "Fast", "kind"]
    moved = [order, *([row[name] for name in order] for row in rows_of(exported(finished)))]
    assert read("\n".join(map(",".join, moved)))[0] == ({"fast": False, "threads": 1}, 9)


def test_text_stays_text_in_a_spreadsheet_and_comes_back_unchanged(exported, read):
    folder = run([Choice("=mode", TEXTS)], lambda now: {"+gain": TEXTS.index(now["=mode"]) / 100})
    text = exported(folder)
    cells = {row["'=mode"] for row in rows_of(text)}
    assert cells == {t if t in ("a;=1", "é, b") else f"'{t}" for t in TEXTS}
    assert '"a;=1"' in text
    assert "'+gain" in rows_of(text)[0]
    assert read(text) == [({"=mode": t}, TEXTS.index(t) / 100) for t in sorted(TEXTS)]


def test_knobs_and_metrics_may_share_a_name_with_any_column(exported, read):
    knobs = [Choice("step", [1, 2]), Choice("time", [5])]
    text = exported(run(knobs, lambda now: {"time": 10 * now["step"]}))
    assert "knob:step,knob:time,outcome,metric:time" in text
    for metric in None, "time":
        assert read(text, metric) == [({"step": 1, "time": 5}, 10), ({"step": 2, "time": 5}, 20)]


def test_each_rounds_host_is_exported_and_is_no_knob(finished, exported, replay):
    database = sqlite3.connect(finished / "run.db")
    with database:
        database.execute("UPDATE rounds SET host = 'node-' || (id % 2)")
    database.close()
    text = exported(finished)
    assert {row["host"] for row in rows_of(text)} == {"node-0", "node-1"}
    assert replay(text).space().names == ("Fast", "threads")


def test_a_file_with_accents_is_marked_as_utf8_for_excel(tmp_path):
    folder = run([Choice("mode", ["é", "a"])], lambda now: 1.0, steps=9)
    assert main(["export", str(folder), "--output", str(tmp_path / "run.csv")]) == 0
    assert (tmp_path / "run.csv").read_text("utf-8").startswith("\ufeffstep,")


def test_a_failed_export_leaves_the_old_file_and_the_run_alone(finished, tmp_path, capsys):
    assert main(["export", str(finished), "--output", str(finished / "run.db")]) == 1
    assert main(["export", str(finished), "--output", str(tmp_path / "absent" / "a.csv")]) == 1
    assert "cannot write" in capsys.readouterr().err
    database = sqlite3.connect(finished / "run.db")
    with database:
        assert database.execute("UPDATE rounds SET config = '{' WHERE id = 90").rowcount == 1
    database.close()
    (old := tmp_path / "run.csv").write_text("earlier")
    assert main(["export", str(finished), "--output", str(old)]) == 1
    assert (list(tmp_path.iterdir()), old.read_text()) == ([old], "earlier")


def test_the_commands_export_a_run_and_replay_it(finished, tmp_path):
    path = tmp_path / "run.csv"
    assert abob("export", finished, "--output", path).stdout == ""
    replaying = "tune", "--adapter", "replay", "--algo", "tsallis", "--trace", path
    result = abob_json(*replaying, "--clusters", 1, "--seed", 0)
    assert result["best"] == {"Fast": False, "threads": 2}
    assert "no column 'speed'" in abob_error(*replaying, "--metric", "speed")
