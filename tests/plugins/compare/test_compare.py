import contextlib
import csv
import json
from pathlib import Path

import joblib
import numpy as np
import psutil
import pytest
from joblib.parallel import ThreadingBackend
from scipy import stats

from abob_compare import playing
from abob_compare.contenders import Contender, line_up
from abob_compare.playing import Run, play, play_all
from abob_compare.scores import scores
from abob_compare.tables import write_csv
from abob_core import (
    ApplierPlugin,
    BanditPlugin,
    NoMeasurement,
    Refused,
    RewardSourcePlugin,
    hookimpl,
    load_registry,
    tune,
)
from abob_core.cli import flags
from abob_synthetic.simulation import Synthetic, SyntheticOptions
from abob_ucb.ucb1 import Ucb1
from harness import abob, eventually, running

SMALL = "compare --adapter synthetic --arms 16 --partitioner grid --steps 200 --seeds 2"
JOB = {"adapter": "synthetic", "arms": 16, "partitioner": "grid", "algo": "ucb", "steps": 50}


def read(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def rows(printed):
    return [(r["algo"], r["clusters"], r["flat"]) for r in json.loads(printed.out)["results"]]


def test_it_prints_a_table_and_writes_csv_and_plots_from_several_processes(tmp_path):
    done = abob(*SMALL.split(), "--jobs", 2, cwd=tmp_path)
    (folder,) = tmp_path.iterdir()
    assert str(folder) in done.stderr
    assert "4 of 4 runs done" in done.stderr
    flat, clustered = read(folder / "summary.csv")
    (line,) = (line for line in done.stdout.splitlines() if line.startswith("| tsallis | 4 "))
    assert f"{float(clustered['regret']):.4g} ± {float(clustered['deviation']):.4g}" in line
    assert f"{float(clustered['worst']):.4g} ({clustered['worst_seed']})" in line
    assert f"{float(clustered['gain']):+.1%}" in line
    assert f"{float(clustered['p_value']):.2g}" in line
    ends = [float(p["regret"]) for p in read(folder / "curves.csv") if p["step"] == "200"]
    assert np.mean(ends[:2]) == pytest.approx(float(flat["regret"]))
    for name in ("steps.png", "clusters.png"):
        assert (folder / name).read_bytes().startswith(b"\x89PNG")


def test_sigterm_ends_the_workers_too_and_leaves_no_folder(tmp_path):
    def working(process):
        with contextlib.suppress(psutil.NoSuchProcess):
            return process.status() != psutil.STATUS_ZOMBIE

    with running(*SMALL.split(), "--steps", 10**7, "--jobs", 2, cwd=tmp_path) as command:
        children = psutil.Process(command.pid).children
        eventually(lambda: sum("LokyProcess" in str(own.cmdline()) for own in children()) == 2)
        workers = children()
        command.terminate()
        assert command.wait() == 130
        eventually(lambda: not any(map(working, workers)))
    assert not list(tmp_path.iterdir())


def test_a_seed_gives_the_regret_that_abob_tune_gives(run, registry):
    printed = run(f"{SMALL} --scenario traveling --algo exp3/ucb --seed 5 --seeds 1 --json")
    result = json.loads(printed.out)["results"][1]
    alone = tune(
        adapter="synthetic", scenario="traveling", arms=16, partitioner="grid", steps=200, seed=5,
        parent="exp3", child="ucb", registry=registry,
    ).regret  # fmt: skip
    assert [result["regret"], result["dynamic_regret"]] == pytest.approx(
        [alone.fixed, alone.dynamic]
    )
    assert (result["worst_seed"], result["deviation"], result["p_value"]) == (5, None, None)


def test_each_algorithm_meets_each_cluster_count_and_its_own_flat_form(run):
    line = f"{SMALL} --algo ucb,exp3/ucb --algo ucb/ucb --clusters 1,4 --clusters 2,2 --json"
    assert rows(run(line)) == [
        ("ucb", "1", None),
        ("ucb", "4", "ucb"),
        ("ucb", "2,2", "ucb"),
        ("exp3/ucb", "4", "ucb"),
        ("exp3/ucb", "2,2", "ucb"),
    ]


def test_a_job_file_sets_the_comparison_and_flags_win(run):
    Path("job.toml").write_text(
        'adapter = "synthetic"\nalgo = ["exp3", "ucb"]\nchild = "uniform"\nclusters = [2]\n'
        'partitioner = "grid"\nseeds = 7\nsteps = 20\njson = true\n'
    )
    printed = run("compare job.toml --seeds 2")
    assert [algo for algo, _, _ in rows(printed)] == ["uniform", "exp3/uniform", "ucb/uniform"]
    assert json.loads(printed.out)["results"][0]["seeds"] == 2


class Flaky(Synthetic):
    def sample(self, arm, step):
        if arm < 2:
            raise (Refused, NoMeasurement)[arm]("broken")
        return super().sample(arm, step)


class ThirdParty:
    @hookimpl
    def abob_bandits(self):
        yield BanditPlugin("loner", "takes all the arms", Ucb1, standalone=True)

    @hookimpl
    def abob_appliers(self):
        yield ApplierPlugin("flaky", "fails", Flaky, options=SyntheticOptions, in_process=True)

    @hookimpl
    def abob_reward_sources(self):
        yield RewardSourcePlugin("flaky", "fails", Flaky, options=SyntheticOptions)


@pytest.fixture
def third_party(monkeypatch):
    for module in (flags, playing):
        monkeypatch.setattr(module, "load_registry", lambda: load_registry([ThirdParty()]))


@pytest.mark.usefixtures("third_party")
def test_a_standalone_algorithm_runs_once_and_is_held_against_the_first_flat_one(run):
    assert rows(run(f"{SMALL} --algo loner,exp3 --json")) == [
        ("loner", "4", "exp3"),
        ("exp3", "1", None),
        ("exp3", "4", "exp3"),
    ]


@pytest.mark.usefixtures("third_party")
def test_arms_that_fail_or_give_no_measurement_do_not_trap_a_bandit():
    job = {**JOB, "adapter": "flaky", "arms": 3, "dimensions": 1, "clusters": 1, "seed": 0}
    # Arm 2 alone works, and it is 0.5 behind arm 1. A bandit stuck on arm 1 would show no regret.
    assert play({**job, "steps": 500}).fixed[-1] > 0.5 * 400


def test_a_recording_is_compared_in_its_own_direction_and_its_text_stays_text(run):
    name = r"=cost $\x$ 延"
    lines = [f"{size},{10 * size + repeat}" for size in range(1, 10) for repeat in (0, 1)]
    Path("t.csv").write_text("\n".join([f"size,{name}", *lines]), encoding="utf-8")
    line = "compare --adapter replay --trace t.csv --minimize --algo ucb,uniform --clusters 1"
    run(f"{line} --seeds 2 --output out --metric", name)
    ucb, uniform = read("out/summary.csv")
    assert ucb["metric"] == f"'{name}"
    assert float(uniform["regret"]) == pytest.approx(40 * 1000, rel=0.1)
    assert 0 < float(ucb["regret"]) < float(uniform["regret"]) / 2


@pytest.mark.parametrize(
    ("text", "written"),
    [("=1", "'=1"), ("+a", "'+a"), ("-a", "'-a"), (" @a", "' @a"), ("a;=1", "a;'=1"), ("a-b",) * 2],
)
def test_csv_text_cannot_start_a_formula_while_numbers_stay_numbers(tmp_path, text, written):
    write_csv(tmp_path / "a.csv", [{"text": text, "number": -1.5}])
    assert read(tmp_path / "a.csv") == [{"text": written, "number": "-1.5"}]


def scored(flat, clustered):
    runs = ({s: Run([1], [r], [r], 0.0) for s, r in enumerate(own)} for own in (flat, clustered))
    return scores(dict(zip(line_up(["a"], [(4,)]), runs, strict=True)))[1]


def test_a_score_has_the_mean_deviation_worst_seed_gain_and_welchs_p():
    score = scored([10, 11, 9, 10], [2, 8, 5, 5])
    assert (score.contender, score.mean, score.worst_seed) == (Contender("a", (4,)), 5, 1)
    assert (score.deviation, score.gain) == (pytest.approx(6**0.5), 0.5)
    # The means' variances are 1/6 and 3/2, and Welch's degrees of freedom follow from them.
    freedom = (1 / 6 + 3 / 2) ** 2 / (((1 / 6) ** 2 + (3 / 2) ** 2) / 3)
    assert score.p_value == pytest.approx(2 * stats.t.sf(5 / (1 / 6 + 3 / 2) ** 0.5, freedom))


def test_less_regret_is_a_gain_even_when_flat_beat_every_fixed_arm():
    assert scored([-10, -10], [-15, -15]).gain == 0.5


def test_runs_with_no_regret_and_no_spread_have_no_gain_and_no_p():
    score = scored([0, 0], [0, 0])
    assert (score.gain, score.p_value) == (None, None)


@pytest.mark.parametrize("streams", [True, False])
def test_an_outer_parallel_config_picks_the_backend_and_changes_no_result(streams):
    asked = []

    class Watched(ThreadingBackend):
        supports_return_generator = streams

        def configure(self, n_jobs=1, *args, **kwargs):
            asked.append(n_jobs)
            return super().configure(n_jobs, *args, **kwargs)

    jobs = [{**JOB, "seed": seed} for seed in range(13)]
    with joblib.parallel_config(Watched(), n_jobs=3):
        found = {place: own.fixed for place, own in play_all(jobs, None)}
    assert asked == [3]
    assert found == {place: play(job).fixed for place, job in enumerate(jobs)}


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("--algo tsalis", "unknown bandit 'tsalis'. Did you mean 'tsallis'?"),
        ("--algo ucb/ucb/ucb", "write NAME or PARENT/CHILD"),
        ("--partitioner tiles", "unknown partitioner 'tiles'"),
        ("--clusters 17", "17 is no way to divide 16 arms"),
        ("--clusters 1,2,4", "repeat --clusters"),
        ("--clusters many", "expected a whole number"),
        ("--steps 0", "needs 1 step or more"),
        ("--metric speed", "unknown metric 'speed'"),
        ("--output /dev/null/out", "cannot write to the folder /dev/null/out"),
        ("--adapter storage", "'storage' is a live system"),
    ],
)
def test_bad_input_gets_one_line_before_anything_is_run_or_written(run, more, message):
    lines = run(f"{SMALL} {more}", status=1).err.splitlines()
    (line,) = [line for line in lines if "is given twice" not in line]
    assert message in line
    assert not list(Path().iterdir())


def test_an_earlier_comparison_is_never_overwritten(run):
    Path("summary.csv").write_text("mine")
    assert "already holds summary.csv" in run(f"{SMALL} --output .", status=1).err
    assert Path("summary.csv").read_text() == "mine"
