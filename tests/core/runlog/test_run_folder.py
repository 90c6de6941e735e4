import contextlib
import dataclasses
import json
import os
import shutil
import signal
import sqlite3
import subprocess
import time

import pytest

from abob_core import AbobError, RunLog, read_result, resume
from harness import (
    ROOT,
    abob,
    abob_error,
    abob_json,
    eventually,
    require_root,
    rounds_in,
    running,
    steps_in,
)
from plant import Plant


def history(run_dir):
    """All the rounds, but for the check of the baseline with which each start begins."""
    rounds = rounds_in(run_dir, "kind != 'check'")
    return [dataclasses.replace(each, id=0, time=0, elapsed=0) for each in rounds]


def sql(run_dir, statement):
    with contextlib.closing(sqlite3.connect(run_dir / "run.db")) as connection, connection:
        return connection.execute(statement).fetchall()


def test_the_log_holds_the_job_the_arms_and_every_round_but_no_secret(files):
    began = time.time()
    abob(*files.tune("--steps", 20, "--baseline-share", 0, "--token", "hunter2"))
    assert sql(files.run_dir, "PRAGMA journal_mode") == [("wal",)]
    assert sql(files.run_dir, "PRAGMA user_version") == [(3,)]
    with RunLog(files.run_dir) as log:
        assert (log.job["algo"], len(log.space), len(set(log.clusters))) == ("tsallis", 64, 8)
        first = next(log.rounds())
        assert first.config == log.space[first.arm]
    assert (first.outcome, first.probability) == ("ok", pytest.approx(1 / 64))
    assert first.metrics == {"speed": first.value, "heat": first.config["a"]}
    assert began < first.time < time.time()
    assert not any(b"hunter2" in path.read_bytes() for path in files.run_dir.iterdir())


@pytest.mark.parametrize("algo", ["tsallis", "auto"])
def test_a_run_that_is_killed_and_resumed_equals_one_never_interrupted(algo, files, tmp_path):
    job = ("--algo", algo, "--steps", 600, "--guard", "heat < 8")
    whole = abob_json(*files.tune(*job, run_dir=tmp_path / "whole"))
    commands = [files.tune(*job), ["resume", files.run_dir], ["resume", files.run_dir]]
    for command, number in zip(
        commands, [signal.SIGKILL, signal.SIGINT, signal.SIGKILL], strict=True
    ):
        goal = steps_in(files.run_dir) + 60
        with running(*command) as process:
            eventually(lambda goal=goal: steps_in(files.run_dir) >= goal)
            os.killpg(process.pid, number)
            process.communicate(timeout=120)
        assert goal <= steps_in(files.run_dir) == abob_json("best", files.run_dir)["steps"] < 600
    resumed = abob_json("resume", files.run_dir)
    assert history(files.run_dir) == history(tmp_path / "whole")
    assert {**resumed, "run_dir": 0} == {**whole, "run_dir": 0}


def test_resume_adds_steps_as_if_the_run_had_been_longer(files, tmp_path):
    abob(*files.tune("--steps", 50, run_dir=tmp_path / "long"))
    abob(*files.tune("--steps", 30))
    assert "used up its budget" in abob("resume", files.run_dir).stderr
    assert abob_json("resume", files.run_dir, "--steps", 20)["steps"] == 50
    steps = [
        [(r.config, r.probability) for r in rounds_in(folder, "kind != 'confirm'")]
        for folder in (files.run_dir, tmp_path / "long")
    ]
    assert steps[0] == steps[1]


def test_a_reader_never_blocks_the_writer(files):
    with running(*files.tune()):
        eventually(lambda: steps_in(files.run_dir))
        with RunLog(files.run_dir) as reader:
            next(rows := reader.rounds())
            eventually(lambda: steps_in(files.run_dir) > reader.steps + 100)
            assert 1 + len(list(rows)) == reader.steps
        assert not abob_json("best", files.run_dir)["finished"]


@pytest.fixture
def old_run(tmp_path):
    return shutil.copytree(ROOT / "tests/fixtures/run-1", tmp_path / "old")


def test_a_run_of_format_1_opens_whole_and_resumes(old_run, files):
    recorded = json.loads((ROOT / "tests/fixtures/run-1.json").read_text())
    now = json.loads(json.dumps(read_result(old_run).as_dict()))
    for key, value in recorded.items():
        assert now[key] == (pytest.approx(value) if key in ("gain", "delivered") else value)
    assert len(rounds_in(old_run)) == 85
    sql(old_run, f"UPDATE facts SET value = replace(value, '/srv/knobs', '{files.folder}')")
    sql(old_run, f"UPDATE facts SET value = replace(value, '/srv', '{files.folder}')")
    assert abob_json("resume", old_run, "--steps", 5)["steps"] == 65


def test_what_auto_learnt_in_a_run_of_format_1_still_guides_it(tmp_path):
    run_dir, now = shutil.copytree(ROOT / "tests/fixtures/run-1-auto", tmp_path / "old"), {}
    result = resume(run_dir, steps=20, apply=now.update, measure=lambda: 50 - (now["n"] - 7) ** 2)
    assert (result.steps, result.best["n"], result.changes) == (100, 7, 1)
    with RunLog(run_dir) as log:
        assert (log.fact("tuner").get("grow"), next(log.query("PRAGMA user_version"))) == (
            None,
            (3,),
        )


def test_a_run_of_format_2_opens_whole_and_resumes(tmp_path):
    """It grew, had context, a hold and an outage, and was killed between checkpoints."""
    run_dir = shutil.copytree(ROOT / "tests/fixtures/run-2", tmp_path / "old")
    result = read_result(run_dir)
    assert (result.steps, result.held, result.banned[0].config) == (174, 8, {"n": 9})
    assert [workload.best for workload in result.workloads] == [{"n": 6}, {"n": 4}]
    plant = Plant(lambda now, n, metrics: metrics | {"load": 1000, "reads": 0.9})
    resumed = plant.resume(run_dir, steps=20)
    assert (resumed.steps, resumed.best, 9 in plant.tried) == (194, {"n": 6}, False)


def test_a_run_on_a_read_only_disk_can_be_read_but_not_resumed(old_run, small_disk):
    require_root()
    copy = shutil.copytree(old_run, small_disk / "run")
    subprocess.run(["mount", "-o", "remount,ro", small_disk], check=True)
    assert read_result(copy).steps == 60
    assert "Read-only" in abob_error("resume", copy)
    new = ("tune", "--adapter", "storage", "--run-dir", small_disk / "new")
    assert "cannot write the run folder" in abob_error(*new)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda run: (run / "run.db").write_bytes(b"not a database" * 500), "damaged"),
        (lambda run: (run / "run.db").write_bytes(b""), "damaged"),
        (lambda run: os.truncate(run / "run.db", 20_000), "damaged"),
        (lambda run: sql(run, "UPDATE facts SET value = '{'"), "damaged"),
        (lambda run: sql(run, "DROP TABLE rounds"), "damaged"),
        (lambda run: sql(run, "PRAGMA user_version = 99"), "newer version"),
        (lambda run: (run / "run.db").rename(run / "other"), "not a run folder"),
    ],
)
def test_a_run_that_cannot_be_read_says_why_and_is_left_as_it_is(old_run, files, spoil, cause):
    spoil(old_run)
    before = {path: path.read_bytes() for path in old_run.iterdir()}
    for command in ("best", "resume"):
        assert cause in abob_error(command, old_run)
    assert {path: path.read_bytes() for path in before} == before


@pytest.mark.parametrize("error", [TypeError, KeyError, ValueError])
def test_a_bug_of_abobs_does_not_make_it_call_a_run_damaged(old_run, monkeypatch, error):
    def connect(*_, **__):
        raise error("connect() takes 1 positional argument")

    with monkeypatch.context() as patch:
        patch.setattr(sqlite3, "connect", connect)
        with pytest.raises(AbobError, match=r"takes 1 positional.*a bug in abob") as caught:
            read_result(old_run)
    assert "damaged" not in str(caught.value)
    assert read_result(old_run).steps == 60
