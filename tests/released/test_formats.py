"""What a release wrote still opens: run folders, a `Tuner`'s state and journals."""

import json
import math
import shutil

import pytest

from abob_core import Tuner, read_result, resume
from abob_core.safety.host_identity import here
from harness import ROOT, abob, rounds_in
from plant import Plant

FIXTURES = ROOT / "tests/fixtures"


def speed(config):
    """The system on which the searching run and the `Tuner`'s state were recorded."""
    return (100 - 12 * abs(math.log(config["threads"] / 24))) * (1 + (config["mode"] == "b") / 5)


@pytest.fixture
def searching_run(tmp_path):
    """It has a relative guard, context and step limits, and was killed during a control."""
    return shutil.copytree(FIXTURES / "run-2-search", tmp_path / "run")


def resumed(run_dir, **more):
    now = {}

    def measure():
        return {"rps": speed(now), "p99": 30 if now["ratio"] > 0.8 else 10, "load": 1000}

    return resume(run_dir, apply=now.update, measure=measure, **more)


def test_a_searching_run_of_format_2_opens_whole(searching_run):
    recorded = json.loads((FIXTURES / "run-2-search.json").read_text())
    now = json.loads(json.dumps(read_result(searching_run).as_dict()))
    # These rest on the model, or on the estimate of the load's effect. Both may improve.
    assert now["changed"] == pytest.approx(recorded.pop("changed"), abs=0.1)
    # The release took an early round under a high load for that of a faster configuration.
    assert speed(recorded.pop("passed_over")["config"]) < speed(now["best"])
    assert now["passed_over"] is None
    # The release left out the two rounds in which the bandit chose the baseline.
    assert now["baseline_metrics"] == pytest.approx(recorded.pop("baseline_metrics"), rel=0.02)
    (then,) = recorded.pop("workloads")
    assert now["workloads"] == [{**then, "gain": pytest.approx(then["gain"], rel=0.05)}]
    for key, value in recorded.items():
        assert now[key] == (pytest.approx(value) if isinstance(value, dict) else value), key


def test_a_searching_run_of_format_2_resumes_where_it_was(searching_run):
    before = rounds_in(searching_run)
    result = resumed(searching_run, steps=20)
    after = rounds_in(searching_run)
    assert after[: len(before)] == before
    assert [past.role for past in after[len(before) :][:2]] == [None, "control"]
    assert (result.steps, result.gain.verdict) == (189, "better")
    assert speed(result.best) > 115


def test_a_growing_tuners_state_of_format_2_goes_on(registry):
    state = json.loads((FIXTURES / "tuner-2.json").read_text())
    tuner = Tuner.from_state(state, registry=registry)
    assert len(tuner.space) == 64
    # The release named this one. A better model may name one that is truly as fast or faster.
    assert speed(tuner.best().config) >= speed({"threads": 22, "mode": "b"})
    assert tuner.best().value == pytest.approx(152.35, rel=0.03)
    assert [(trial.id, trial.arm) for trial in tuner.pending()] == [(60, 53)]
    for trial in [*tuner.pending(), *(tuner.ask() for _ in range(3))]:
        tuner.tell(trial, speed(trial.config), {"load": 1000})
    assert speed(tuner.best().config) > 115


def test_a_run_of_format_3_opens_whole_and_resumes(tmp_path):
    """It has a relative guard, context and a hold, and was killed after a gain was confirmed."""
    run_dir = shutil.copytree(FIXTURES / "run-3", tmp_path / "run")
    result = read_result(run_dir)
    assert (result.best, result.held, result.gain.ratio) == ({"n": 6}, 6, pytest.approx(1.9615444))
    assert result.outcomes == {"breach": 2, "missing": 6, "ok": 141}
    plant = Plant(lambda now, n, metrics: metrics | {"load": 1000})
    assert (plant.resume(run_dir, steps=20).steps, max(plant.tried) < 8) == (169, True)


def test_a_tuners_state_of_format_3_goes_on(registry):
    tuner = Tuner.from_state(json.loads((FIXTURES / "tuner-3.json").read_text()), registry=registry)
    assert (tuner.best().config, tuner.best().value) == ({"n": 6}, pytest.approx(100))
    tuner.tell(*tuner.pending(), 100, {"load": 1000})
    assert tuner.ask().id == 41


def test_a_files_journal_of_format_1_is_restored(tmp_path, state_dir):
    text = (FIXTURES / "journal-1-file.json").read_text().replace("/srv", str(tmp_path))
    journal = state_dir / "old.json"
    journal.write_text(json.dumps(json.loads(text) | {"where": vars(here())}))
    journal.chmod(0o600)
    (tmp_path / "app.conf").write_text("# the pool\nworkers = 16\ncache = 262MB  # per worker\n")
    abob("restore", journal)
    original = "# the pool\nworkers = 4\ncache = 64MB  # per worker\n"
    assert (tmp_path / "app.conf").read_text() == (tmp_path / "live").read_text() == original
