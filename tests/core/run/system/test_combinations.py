"""Several adapters, and several reward sources, in one job."""

import json
import os
import signal
import subprocess
import threading
import time
from types import SimpleNamespace

import pytest

from abob_core import (
    AbobError,
    Advice,
    ApplierPlugin,
    Int,
    Metric,
    NoMeasurement,
    Refused,
    RewardSourcePlugin,
    RunLog,
    SystemDown,
    hookimpl,
    load_registry,
    restore,
    tune,
)
from abob_core.driving import Job, install_command, survey
from abob_core.safety.journal import journal_paths
from harness import ABOB, abob, abob_error, eventually, steps_in
from knobfiles import kill_with_watchdog

FAST = {"algo": "tsallis", "partitioner": "grid", "seed": 1}


class Box:
    """An adapter whose knobs live in memory, and which notes each write in a shared list."""

    def __init__(self, name, writes, advice=None):
        self.name, self.writes, self.values = name, writes, {"x": 1, "y": 1}
        self.advice = lambda: advice or Advice()
        self.stuck = False

    def knobs(self):
        return [Int("x", 1, 4), Int("y", 1, 4)]

    def read(self):
        if self.stuck:
            raise SystemDown(f"{self.name} is down")
        return dict(self.values)

    def apply(self, config):
        self.writes.append(self.name)
        self.values = self.read() | config


def source(measure, *metrics, **more):
    return SimpleNamespace(measure=measure, metrics=lambda: list(metrics), **more)


def registry_of(boxes, **sources):
    class Plugin:
        @hookimpl
        def abob_appliers(self):
            for box in boxes:
                yield ApplierPlugin(box.name, "", lambda _, box=box: box, in_process=True)

        @hookimpl
        def abob_reward_sources(self):
            for name, own in sources.items():
                yield RewardSourcePlugin(name, "", lambda _, own=own: own, window=0.0)

    return load_registry([Plugin()])


@pytest.fixture
def boxes():
    writes = []
    return Box("left", writes), Box("right", writes)


def total(boxes):
    return source(lambda _: {"sum": sum(box.values["x"] for box in boxes)}, Metric("sum"))


def test_namesakes_in_two_adapters_are_tuned_apart_and_go_back_in_reverse_order(boxes):
    left, right = boxes
    apart = source(lambda _: {"gap": 9 + left.values["x"] - right.values["x"]}, Metric("gap"))
    right.values["x"] = 3
    job = {"adapter": "left+right", "reward": "gap", "knobs": ["left:x", "right:x=1..3"]}
    result = tune(registry=registry_of(boxes, gap=apart), steps=60, seed=0, **job)
    assert result.best == {"left:x": 4, "right:x": 1}
    assert (left.values["x"], right.values["x"]) == (1, 3)
    assert left.writes[-2:] == ["right", "left"]


def test_an_adapter_with_no_knob_named_brings_its_own_with_their_rules(boxes):
    advice = Advice(reasons={"x": "it matters"}, constraints=["x + `y` <= 5"])
    boxes[1].advice = lambda: advice
    registry = registry_of(boxes, total=total(boxes))
    job = {"adapter": "left+right", "reward": "total", "knobs": ["left:x"]}
    found = survey(Job.parse(job, registry), registry)
    assert found.knobs == ["left:x=1..4", "right:x=1..4", "right:y=1..4"]
    assert found.reasons == {"right:x": "it matters"}
    with RunLog(tune(registry=registry, steps=80, **job, **FAST).run_dir) as log:
        assert max(config["right:x"] + config["right:y"] for config in log.space) == 5


def test_a_restore_goes_on_past_an_adapter_that_fails(boxes):
    left, right = boxes

    def measure(_):
        if left.values["x"] > 1:
            right.stuck = True
            raise RuntimeError("a bug")
        return {"sum": 1}

    registry = registry_of(boxes, total=source(measure))
    with pytest.raises(AbobError, match=r"could not restore right:x, right:y \(right is down\)"):
        tune(registry=registry, adapter="left+right", reward="total", steps=50, **FAST)
    assert left.values == {"x": 1, "y": 1}


@pytest.mark.parametrize(
    ("job", "cause"),
    [
        ({"knobs": ["x"]}, "begins with its own: left:x or right:x"),
        ({"knobs": ["left:z"]}, "unknown knob 'left:z'"),
        ({"adapter": "left+left"}, "twice"),
        ({"adapter": "left+rihgt"}, "Did you mean 'right'"),
        ({"adapter": "left+synthetic"}, "simulated"),
        ({"adapter": "left+command", "get_cmd": "true"}, "command: give --set-cmd"),
        ({"derive": "half = sum / 2 +"}, "the derived metric 'half = sum / 2 \\+': it ends"),
        ({"derive": "half = sun / 2"}, "unknown metric 'sun'. Did you mean 'sum'"),
        ({"derive": "sum = sum / 2"}, "of that name already"),
        ({"derive": "sum / 2"}, "a name and a formula"),
    ],
)
def test_a_mistake_is_named_before_anything_is_written(boxes, job, cause):
    registry = registry_of(boxes, total=total(boxes))
    with pytest.raises(AbobError, match=cause):
        tune(registry=registry, steps=5, **{"adapter": "left+right", "reward": "total"} | job)
    assert not boxes[0].writes


def test_sources_watch_the_same_window_and_a_derived_metric_weighs_them(boxes):
    box, meeting = boxes[0], threading.Barrier(2, timeout=30)

    def together(formula):
        def measure(_):
            meeting.wait()
            return formula(box.values["x"])

        return measure

    load = source(together(lambda x: {"rps": [0, 10, 30, 40, 44][x], "n": 1}))
    host = source(together(lambda x: {"cpu": 10 * x, "n": 2}), Metric("cpu", "%"), Metric("n"))
    result = tune(
        registry=registry_of(boxes, load=load, host=host),
        adapter="left",
        knobs=["x"],
        reward="load+host",
        derive=["per_cpu = rps / host:cpu", "both = n * 10 + load:n"],
        metric="per_cpu",
        steps=40,
        seed=0,
    )
    assert (result.best, result.gain.verdict) == ({"x": 2}, "better")
    assert result.best_metrics["per_cpu"] == 1.5
    assert result.best_metrics["both"] == 21
    assert result.units["cpu"] == "%"


@pytest.mark.parametrize(
    ("error", "guards", "outcome"),
    [(NoMeasurement, [], "ok"), (NoMeasurement, ["cpu < 9"], "missing"), (Refused, [], "refused")],
)
def test_a_later_source_that_fails_costs_the_round_only_if_it_matters(
    boxes, error, guards, outcome
):
    def measure(_):
        if boxes[0].values["x"] == 3:
            raise error("no data")
        return {"cpu": 1}

    registry = registry_of(boxes, total=total(boxes), host=source(measure, Metric("cpu")))
    job = {"adapter": "left", "knobs": ["x"], "reward": "total+host", "guards": guards}
    with RunLog(tune(registry=registry, steps=60, confirm=0, **job, **FAST).run_dir) as log:
        assert {r.outcome for r in log.rounds() if r.arm == 2} == {outcome}


@pytest.mark.parametrize(("own", "best"), [([], 2), (["sum < 4.5"], 3)])
def test_a_source_s_guard_holds_unless_the_user_has_one_for_that_metric(boxes, own, best):
    guarded = total(boxes)
    guarded.advice = lambda: Advice(guards=["sum < 1.6 * baseline"])
    job = {"adapter": "left", "knobs": ["x"], "reward": "total", "guards": own}
    result = tune(registry=registry_of(boxes, total=guarded), steps=60, seed=0, **job)
    assert result.best == {"x": best}


@pytest.fixture
def pair(tmp_path):
    """The flags of a job with a knob behind commands, and one in a stand-in for /proc/sys."""
    (tmp_path / "sys/net/ipv4").mkdir(parents=True)
    files = tmp_path / "level", tmp_path / "sys/net/ipv4/tcp_rmem"
    for file, text in zip(files, ["1\n", "4096\t131072\t200000\n"], strict=True):
        file.write_text(text)
    flags = [
        *("--adapter", "command+sysctl", "--set", f"sysctl.root={tmp_path / 'sys'}"),
        *("--get-cmd", "cat level", "--set-cmd", 'echo "$level" > level'),
        *("--knob", "command:level=1..4", "--knob", "sysctl:net.ipv4.tcp_rmem[2]=200000,400000"),
        *("--reward-cmd", "awk -v l=$(cat level) '{print l * $3}' sys/net/ipv4/tcp_rmem"),
        *("--directory", tmp_path, "--run-dir", tmp_path / "run", "--seed", "0"),
    ]
    return flags, lambda: [file.read_text().split() for file in files]


def test_each_install_format_prints_only_its_own_knobs(pair, tmp_path):
    flags, read = pair
    before, run = read(), tmp_path / "run"
    best = json.loads(abob("tune", *flags, "--steps", 40, "--json").stdout)["best"]
    assert best == {"command:level": 4, "sysctl:net.ipv4.tcp_rmem[2]": 400000}
    assert read() == before
    printed = {form: abob("best", run, "--format", form).stdout for form in ("sysctl", "env")}
    assert printed == {"sysctl": "net.ipv4.tcp_rmem = 4096 131072 400000\n", "env": "level=4\n"}
    with RunLog(run) as log:
        command = install_command(best, log, load_registry(), only=["command:level"])
    subprocess.run(command, shell=True, cwd=tmp_path, check=True)
    assert read() == [["4"], before[1]]


@pytest.mark.parametrize("watchdog", [True, False])
def test_one_journal_covers_both_after_a_kill(pair, tmp_path, watchdog):
    flags, read = pair
    before = read()
    slow = ["--reward-cmd", flags[flags.index("--reward-cmd") + 1] + "; sleep 0.1"]
    with subprocess.Popen([*ABOB, "tune", *map(str, flags), *slow]) as tuner:
        try:
            eventually(lambda: steps_in(tmp_path / "run") > 0)
            alone = ["--adapter", "sysctl", *flags[2:4], "--knob", "net.ipv4.tcp_rmem[2]=200000,1"]
            rival = abob_error("tune", *alone, "--reward-cmd", "echo 1", "--steps", 1)
            assert str(tuner.pid) in rival
            while True:
                os.kill(tuner.pid, signal.SIGSTOP)
                time.sleep(0.05)
                if all(now != then for now, then in zip(read(), before, strict=True)):
                    break
                os.kill(tuner.pid, signal.SIGCONT)
                time.sleep(0.05)
            assert len(journal_paths()) == 1
            if not watchdog:
                kill_with_watchdog(tuner)
        finally:
            tuner.kill()
    if not watchdog:
        (restored,) = restore()
        assert not restored.failed
    eventually(lambda: read() == before and not journal_paths())
