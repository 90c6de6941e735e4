"""Real runs of invented systems, each made and reported once."""

import calendar
import contextlib
import functools
import math
import time

import numpy as np
import pytest

from abob_core import (
    Choice,
    Float,
    Int,
    Metric,
    NoMeasurement,
    Refused,
    RunLog,
    Space,
    SystemDown,
    load_registry,
    resume,
    tune,
)
from abob_core.driving import BASELINE, Job, Observation, Session, conclude
from abob_report.page import render

GRID = Space([Int("x", 1, 8), Int("y", 1, 8)])
SCRIPT = "</code><script>document.title='ran'</script>"
IMAGE = '"><img src=x onerror=alert(1)>'
MATHS = r"$\frac{1}{$ {{7*7}} &amp;"


def tuned(folder, space, system, steps, baseline=None, **settings):
    """Tune `system(config, rng)` through the public interface."""
    now, rng = {}, np.random.default_rng(0)
    settings = {"algo": "tsallis", "seed": 0, "steps": steps, "run_dir": folder, **settings}
    return tune(
        space, apply=now.update, measure=lambda: system(now, rng), baseline=baseline, **settings
    )


@contextlib.contextmanager
def session(folder, space=GRID, metric=None, baseline=None, **settings):
    registry = load_registry()
    job = Job.parse({"algo": "tsallis", "seed": 0, "run_dir": folder, **settings}, registry)
    with Session.create(job, registry, space, [metric or Metric("rate", "MB/s")], baseline) as run:
        yield run


def hill(config, rng):
    return 100 * math.exp(-((config["x"] - 6) ** 2) / 12 - (config["y"] - 3) ** 2 / 40) + 5


def guarded(folder):
    def metric(config, rng):
        if (config["x"], config["y"]) == (1, 8):
            raise Refused("out of memory")
        return {"rate": hill(config, rng) * rng.lognormal(0, 0.1), "p99": config["y"] * 3}

    tuned(folder, GRID, metric, 600, {"x": 2, "y": 5}, metric="rate", guards=["p99 < 22"])


def minimised(folder):
    def latency(config, rng):
        distance = math.log(config["threads"] / 12) ** 2 + 8 * (config["ratio"] - 0.3) ** 2
        return {"latency_ms": (1 + distance) * (1 + rng.pareto(1.2))}

    space = Space([Int("threads", 1, 512, log=True), Float("ratio", 0, 1)])
    tuned(folder, space, latency, 1500, {"threads": 1, "ratio": 0.9}, direction="minimize")


def thirty_knobs(folder):
    knobs = [Float(f"net.ipv4.knob_{i}", 0, 1) for i in range(28)]
    space = Space([*knobs, Choice("fast", [False, True]), Choice("mode", ["a", "b", "c"])])

    def metric(config, rng):
        main = 8 * config["net.ipv4.knob_7"] - 30 * (config["net.ipv4.knob_20"] - 0.5) ** 2
        return main + 2 * config["fast"] - 4 + rng.normal(0, 1)

    tuned(folder, space, metric, 1200, space[0])


def hostile(folder):
    space = Space(
        [
            Choice(
                SCRIPT, [IMAGE, MATHS, "日本語の設定値です", "W" * 500, "a\0\x1b\n\u202e\ud800", ""]
            ),
            Choice("размер_" + "Щ" * 300, ["مرحبا", True, 1, "_hidden"]),
        ]
    )
    with session(folder, space, Metric(IMAGE + "延迟" * 90, MATHS), space[5]) as run:
        for _ in range(200):
            trial = run.ask()
            value = 1e9 + (40 - max(trial.arm, 0) if trial.arm != BASELINE else 0)
            failed = trial.arm == 9
            run.tell(trial, Observation("refused", detail=SCRIPT) if failed else ok(run, value))


def ok(run, value, **more):
    return Observation("ok", value, {run.metric.name: value}, **more)


def fleet(folder):
    with session(folder, baseline={"x": 1, "y": 1}) as run:
        for _ in range(300):
            trial = run.ask()
            # The slow host gets the best configurations.
            speed, host = (0.01, "slow") if trial.config["x"] > 4 else (1, "fast")
            value = hill(trial.config, None)
            run.tell(trial, ok(run, value * speed, told=value, host=host))
        conclude(run, finished=True)


def all_failed(folder):
    with session(folder) as run:
        for outcome in ("refused", "missing", "breach", "discarded"):
            run.tell(run.ask(), Observation(outcome, detail="no luck"))


def no_rounds(folder):
    with session(folder):
        pass


def one_knob(folder):
    def metric(config, rng):
        return -abs(config["x"] - 0.3) + rng.standard_cauchy() / 100

    tuned(folder, Space([Float("x", 0, 1)], 64), metric, 500, {"x": 2.0})


def searched(folder):
    knobs = [
        Int("work_mem", 1, 4096, log=True, unit="MB"),
        Int("limit", 1, 1000, special=[-1, "auto"], unit="ms"),
        Choice("mode", ["a", "b"]),
        Float("idle", 0, 1),
    ]

    def metric(config, rng):
        limit = {-1: 1.0, "auto": 0.9}.get(config["limit"]) or 1.2 + config["limit"] / 5000
        return limit * (9 - abs(math.log(config["work_mem"] / 256))) * rng.lognormal(0, 0.03)

    baseline = {"work_mem": 4, "limit": -1, "mode": "unset", "idle": 5.0}
    tuned(folder, Space(knobs), metric, 150, baseline, algo="auto")


MONDAY = calendar.timegm((2026, 3, 2, 0, 0, 0))
WORKERS, IDLE = "max_parallel_workers_per_gather", "net.ipv4.tcp_slow_start_after_idle"
INERT = """
autovacuum_vacuum_insert_scale_factor checkpoint_completion_target bgwriter_lru_multiplier
max_parallel_maintenance_workers effective_io_concurrency default_statistics_target commit_siblings
net.ipv4.tcp_notsent_lowat net.core.netdev_budget_usecs vm.dirty_background_ratio random_page_cost
net.netfilter.nf_conntrack_tcp_timeout_established vm.dirty_expire_centisecs wal_writer_delay
kernel.sched_cfs_bandwidth_slice_us min_parallel_table_scan_size vm.swappiness
"""


class Database:
    """Three days of a service with a daily load and two workloads, at 20 minutes a round.

    Tuesday has an incident from 10:00 to 13:00, and Wednesday is quiet from 02:00 to 04:00.
    """

    def __init__(self):
        self.now, self.config, self.rng = float(MONDAY), {}, np.random.default_rng(0)
        self.up_at = None

    def sleep(self, seconds):
        self.now += seconds

    def measure(self):
        self.sleep(1200)
        config, hour = self.config, (self.now - MONDAY) / 3600
        if self.up_at is None and hour > 6 and config["work_mem"] != 4:
            self.up_at = hour + 1.1
        if hour < (self.up_at or 0):
            raise SystemDown("the server does not answer")
        if 50 <= hour < 52:
            raise NoMeasurement("there were no transactions")
        reports = hour % 12 >= 8
        load = 1000 * 2 ** math.sin(2 * math.pi * (hour - 8) / 24)
        memory = 1 + 0.12 * math.log2(min(config["work_mem"], 128) / 4)
        workers = 1 + (0.15 if reports else -0.04) * (config[WORKERS] - 2)
        tps = load * memory * workers * (1.15 - 0.15 * config[IDLE]) * (0.4 if reports else 1)
        harm = 8 if 34 <= hour < 37 else 1
        exact = {"tps": tps / harm, "p99_ms": 10 * harm, "load": load}
        exact["reads"] = 0.95 if reports else 0.4
        return {name: value * self.rng.lognormal(0, 0.02) for name, value in exact.items()}


@contextlib.contextmanager
def clock_of(system):
    """Make the system's clock the process's, in UTC."""
    try:
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("TZ", "UTC")
            time.tzset()
            for name in ("monotonic", "time"):
                patch.setattr(time, name, lambda: system.now)
            patch.setattr(time, "sleep", system.sleep)
            yield
    finally:
        time.tzset()


def operated(folder):
    knobs = [Int(WORKERS, 0, 8), Int(IDLE, 0, 1), Int("work_mem", 1, 1024, log=True, unit="MB")]
    knobs += [Int(name, 1, 100) for name in INERT.split()]
    baseline = {knob.name: 50 for knob in knobs} | {WORKERS: 2, IDLE: 1, "work_mem": 4}
    system = Database()
    calls = {"apply": system.config.update, "measure": system.measure}
    job = {"metric": "tps", "guards": ["p99_ms < 20"], "context": ["load", "reads"], "seed": 0}
    job |= {"hours": ["00:00-21:00"], "algo": "auto", "baseline": baseline, "run_dir": folder}
    with clock_of(system):
        tune(Space(knobs), **calls, **job, steps=165, confirm=4)
        system.sleep(5 * 3600)
        resume(folder, **calls, steps=35)


SCENES = {
    "operated": operated,
    "searched": searched,
    **{f.__name__: f for f in (guarded, minimised, thirty_knobs, hostile, fleet, one_knob)},
    **{f.__name__: f for f in (all_failed, no_rounds)},
    "five_rounds": lambda folder: tuned(folder, GRID, hill, 5, {"x": 1, "y": 1}),
    "zero": lambda folder: tuned(folder, GRID, lambda *_: 0, 100, {"x": 1, "y": 1}),
    "one_arm": lambda folder: tuned(folder, Space([Int("x", 3, 3)]), lambda *_: 7.1, 30, {"x": 3}),
    "simulated": lambda folder: tune(
        adapter="replay", algo="auto", steps=400, phase=100, seed=0, run_dir=folder
    ),
}


@pytest.fixture(scope="session")
def run_of(tmp_path_factory):
    """Return the folder of a scene's run."""

    @functools.cache
    def made(scene):
        folder = tmp_path_factory.mktemp("runs") / scene
        SCENES[scene](folder)
        return folder

    return made


@pytest.fixture(scope="session")
def page_of(run_of, registry):
    """Return the file of a scene's report."""

    @functools.cache
    def written(scene):
        path = run_of(scene).parent / "page.html"
        with RunLog(run_of(scene)) as log:
            path.write_text(render(log, registry), "utf-8")
        return path

    return written


@pytest.fixture(params=SCENES)
def scene(request):
    return request.param


@pytest.fixture
def ticking():
    """A made-up clock, which starts on Monday 2 March 2026."""
    with clock_of(system := Database()):
        yield system


@pytest.fixture(name="tuned")
def _tuned():
    return tuned
