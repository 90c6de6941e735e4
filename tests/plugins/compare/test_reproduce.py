import csv
import json
from pathlib import Path

import pytest

from abob_compare.archive import Archive
from abob_compare.experiments import experiments
from abob_compare.playing import Run, play, simulated
from abob_compare.reproducing import report, run_missing, shortened
from abob_core.driving import Job

RUNS = Path("abob-paper-quick/runs.jsonl")


def test_it_goes_on_after_an_interruption_with_the_same_result(run):
    line = "reproduce --quick --only uniform --seeds 1"
    first = run(line)
    assert "3 runs to make, 0 saved" in first.err
    assert "10,000 rounds" in first.out
    RUNS.write_bytes(RUNS.read_bytes()[:-100])
    second = run(line)
    assert "1 runs to make, 2 saved" in second.err
    assert second.out == first.out
    assert "0 runs to make, 3 saved" in run(line).err


def test_another_versions_runs_are_not_used(tmp_path):
    path = tmp_path / "runs.jsonl"
    Archive(path).add({"seed": 0}, Run([1], [2.0], [3.0], 0.1))
    assert Archive(path)[{"seed": 0}].dynamic == [3]
    path.write_text(json.dumps({**json.loads(path.read_text()), "version": "0.0"}))
    assert {"seed": 0} not in Archive(path)


def test_figures_share_their_runs(tmp_path, capsys):
    archive = Archive(tmp_path / "runs.jsonl")
    for name in ("uniform", "random"):
        run_missing([shortened(experiments()[name], 5000)], 1, archive, 1)
    assert "7 runs to make, 1 saved earlier" in capsys.readouterr().err


@pytest.mark.parametrize("name", experiments())
def test_each_experiment_gives_its_tables_and_pictures(tmp_path, name):
    experiment, archive = shortened(experiments()[name], 5000), Archive(tmp_path / "runs.jsonl")
    run_missing([experiment], 1, archive, 1)
    text = report(name, experiment, 1, archive, tmp_path)
    with open(tmp_path / f"{name}.csv", encoding="utf-8") as file:
        records = list(csv.DictReader(file))
    last = experiment.panels[-1]
    assert len(records) == sum(len(panel.contenders) for panel in experiment.panels)
    assert float(records[-1]["regret"]) == play(last.contenders[-1].job(last.job, 0)).fixed[-1]
    assert all(figure in text for panel in experiment.panels for figure in panel.paper.values())
    assert len(list(tmp_path.glob("*.png"))) == len(experiment.plots)


@pytest.mark.parametrize("panel", experiments()["storage"].panels, ids=lambda panel: panel.title)
def test_the_storage_rewards_just_span_the_recording(registry, panel):
    job = Job.parse(panel.job, registry)
    with simulated(job, registry) as (simulation, _):
        arms, steps = range(len(simulation.space())), range(0, 60_000, 200)
        highest = max(simulation.sample(arm, step) for arm in arms for step in steps)
    assert 0.9 * job.reward_range[1] < highest <= job.reward_range[1]
