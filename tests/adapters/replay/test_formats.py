import csv
import gzip
import json
import statistics
from collections import defaultdict

import pytest

from abob_core import Metric, tune
from harness import shared_data

RECORDS = [{"x": 1, "on": True, "score": 2.5}, {"score": 4, "on": False, "x": 2}]
EXPECTED = [({"on": False, "x": 2}, 4), ({"on": True, "x": 1}, 2.5)]
LINES = "".join(json.dumps(record) + "\n" for record in RECORDS)
NESTED = [
    {"config": {"x": r["x"], "on": r["on"]}, "metrics": {"score": r["score"], "other": r["x"]}}
    for r in RECORDS
]


@pytest.mark.parametrize(
    "content",
    [
        LINES,
        gzip.compress(LINES.encode()),
        LINES.replace("\n", "\r\n\r\n").encode("utf-16"),
        json.dumps(RECORDS, indent=2),
        "\n".join(map(json.dumps, NESTED)),
        LINES + '{"x": 3, "on": true, "score": null}\n',
        LINES + '{"x": 3, "on": true, "sco',
    ],
    ids=["lines", "gzip", "PowerShell", "array", "nested", "null", "cut short"],
)
def test_json_records_replay(read, content):
    assert read(content, "score") == EXPECTED


def test_a_key_that_first_appears_late_stays_with_its_own_rows(read):
    early = ({"x": x} for x in range(700))
    text = "\n".join(map(json.dumps, [*early, {"x": 700, "score": 1}, {"x": 701, "score": 2}]))
    assert read(text, "score") == [({"x": 700}, 1), ({"x": 701}, 2)]


def test_json_of_another_kind_is_refused(refusal):
    assert "no Kernel Tuner cache" in refusal('{\n"jobs": []\n}')
    assert "entry 2: expected a JSON object" in refusal('[{"x": 1}, 2]')


@pytest.mark.parametrize("finished", [True, False])
def test_a_kernel_tuner_cache_names_its_own_knobs_and_metric(replay, caplog, finished):
    times = {32: 2.0, 64: "CompilationFailedConfig", 128: 1.0}
    cache = {
        str(size): {"BLOCK": size, "time": time, "compile_time": size, "timestamp": f"2024-01-0{i}"}
        for i, (size, time) in enumerate(times.items(), 1)
    }
    text = json.dumps({"tune_params_keys": ["BLOCK"], "cache": cache})
    built = replay(text if finished else text[:-2] + ",\n")
    assert list(built.space()) == [{"BLOCK": 32}, {"BLOCK": 128}]
    assert built.means().tolist() == [2, 1]
    assert built.metrics() == [Metric("time", "ms", "minimize")]
    assert "1 of 3 measurements failed" in caplog.text


@pytest.fixture(scope="module")
def optuna():
    pytest.importorskip("pandas")
    return pytest.importorskip("optuna")


@pytest.fixture(scope="module")
def study(optuna):
    def objective(trial):
        rate = trial.suggest_float("rate", 1e-4, 1, log=True)
        layers = trial.suggest_int("Layers", 1, 8)
        trial.set_user_attr("memory", 3 * layers)
        if trial.suggest_categorical("solver", ["sgd", "adam"]) == "sgd":
            trial.suggest_float("momentum", 0, 1)
        if trial.number % 7 == 3:
            raise ValueError
        if trial.number % 7 == 5:
            trial.report(-99, 0)
            raise optuna.TrialPruned
        return rate + layers

    study = optuna.create_study(sampler=optuna.samplers.RandomSampler(0))
    study.optimize(objective, 21, catch=[ValueError])
    study.ask()
    return study


@pytest.mark.parametrize(
    ("multi_index", "saving"),
    [(False, {}), (False, {"index": False, "sep": ";", "decimal": ","}), (True, {})],
)
def test_optunas_complete_trials_replay_and_the_rest_are_counted(
    study, replay, caplog, multi_index, saving
):
    built = replay(study.trials_dataframe(multi_index=multi_index).to_csv(**saving))
    complete = {t.params["rate"]: t for t in study.trials if t.state.name == "COMPLETE"}
    assert len(built.space()) == len(complete) == 15
    assert built.space().names == ("Layers", "momentum", "rate", "solver")
    for config, mean in zip(built.space(), built.means(), strict=True):
        assert complete[config["rate"]].params.items() <= config.items()
        assert mean == pytest.approx(complete[config["rate"]].value)
    assert "7 of 22 measurements failed" in caplog.text


def test_an_optuna_attribute_can_be_the_metric(study, read):
    means = read(study.trials_dataframe().to_csv(), "memory")
    assert [mean for _, mean in means] == [3 * config["Layers"] for config, _ in means]


def test_one_of_several_optuna_objectives_must_be_chosen(optuna, read, refusal):
    study = optuna.create_study(directions=["minimize", "maximize"])
    study.optimize(lambda trial: (trial.suggest_int("x", 2, 2), 7), 1)
    text = study.trials_dataframe().to_csv()
    assert "values_0, values_1" in refusal(text)
    assert read(text, "values_1") == [({"x": 2}, 7)]


@pytest.mark.parametrize(
    ("name", "metric", "direction", "arms"),
    [
        ("tables/storm.csv", "throughput", "maximize", 196),
        ("tables/raid5.csv", "iops", "maximize", 49),
        ("tables/gpu.csv", "time_ms", "minimize", 4195),
        ("tables/direct-io.csv", "mb_per_s", "maximize", 64),
        ("samples/storm-SS-D.csv", "Throughput+", "maximize", 196),
        ("samples/storm-SS-D.csv", "Latency-", "minimize", 196),
        ("samples/kerneltuner-cache.json", "time", "minimize", 15),
        ("samples/kerneltuner-A100.json.gz", "time", "minimize", 4201),
    ],
)
def test_real_files_replay_given_their_metric_and_direction(replay, name, metric, direction, arms):
    job = {"trace": shared_data(name), "metric": metric, "direction": direction}
    result = tune(adapter="replay", algo="tsallis", seed=0, steps=300, **job)
    space = replay(**job).space()
    assert len(space) == arms
    assert result.best in list(space)
    assert result.outcomes == {"ok": 300}
    assert result.regret.dynamic >= result.regret.fixed > 0


def test_a_real_table_gives_the_means_that_its_rows_have(read):
    path, values = shared_data("tables/direct-io.csv"), defaultdict(list)
    for row in csv.DictReader(path.read_text().splitlines()):
        values[int(row["chunk_kb"]), int(row["inflight"])].append(float(row["mb_per_s"]))
    means = {tuple(config.values()): mean for config, mean in read(path)}
    assert means == pytest.approx({arm: statistics.mean(own) for arm, own in values.items()})
