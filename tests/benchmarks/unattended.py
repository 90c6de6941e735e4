"""What a run that stays on is promised: incidents, earlier runs, false claims, and long logs.

python tests/benchmarks/unattended.py [--seeds 10] [incidents] [warm] [endless] [long]
"""

import logging
import resource
import sqlite3
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from search import REGISTRY, Hill, main

from abob_core import Choice, Float, Int, Metric, RunLog, Space, tune
from abob_core.driving import Job, Observation, Session

ABOB = [sys.executable, "-m", "abob_core"]


def run(space, baseline, measure, seed, **job):
    """Tune with `measure(config, round)`."""
    now, rounds = {}, iter(range(10**9))
    parts = {"apply": now.update, "measure": lambda: measure(now, next(rounds))}
    with tempfile.TemporaryDirectory() as folder:
        job = {"run_dir": folder, "partitioner": "grid", "registry": REGISTRY, **job}
        try:
            return tune(space, baseline=baseline, seed=seed, **parts, **job)
        except KeyboardInterrupt:
            return None


def incidents(seeds):
    """One spell of 1 to 120 rounds, anywhere in 250 steps and their confirmation."""
    space, right = Space([Int("n", 1, 9), Choice("mode", ["a", "b", "c"])]), {"n": 7, "mode": "b"}
    same = 0
    for seed in range(20 * seeds):
        rng = np.random.default_rng(seed)
        start, length = rng.integers(1, 275), round(120 ** rng.random())

        def measure(config, now, rng=rng, start=start, length=length, seed=seed):
            rps = (50 + 10 * config["n"]) * (1.2 if config["mode"] == "b" else 1)
            rps, p99 = np.array([rps, 30 if config["n"] > 7 else 10]) * rng.lognormal(0, 0.02, 2)
            if start <= now < start + length:
                return None if seed % 2 else {"rps": rps / 2, "p99": 5 * p99}
            return {"rps": rps, "p99": p99}

        job = {"steps": 250, "metric": "rps", "guards": ["p99 < 20"]}
        result = run(space, {"n": 2, "mode": "a"}, measure, seed, **job)
        same += result.best == right and result.gain.verdict == "better"
    print(f"the best was found and confirmed in {same} of {20 * seeds} runs with an incident")
    return same == 20 * seeds


def warm(seeds):
    """The second run has ranges twice as wide. The misleading one had the opposite peak."""
    losses = []
    for seed in range(seeds):
        hill, mirror = Hill(10, seed, 0.02), Hill(10, seed, 0.02)
        mirror.peak = 2 * np.array([*hill.baseline.values()]) - hill.peak
        with tempfile.TemporaryDirectory() as folder:
            true, false = Path(folder, "true"), Path(folder, "false")
            hill.tune(200, seed, run_dir=true)
            mirror.tune(200, seed, run_dir=false)
            hill.space = Space([Float(name, -0.5, 1.5) for name in hill.space.names])
            cold, misled = (hill.tune(300, seed + 1, learn_from=r)[1] for r in ([], [false]))
            led = hill.tune(300, seed + 1, learn_from=[true])[1]
        losses.append([hill.loss(w.mean()) for w in (led[:60], cold[:60], misled, cold)])
    led, early, misled, cold = np.mean(losses, axis=0)
    print(f"loss in 60 rounds: {led:.2f} against {early:.2f} cold, {led / early:.2f} times")
    print(f"misled, over 300: {misled:.2f} against {cold:.2f} cold, {misled / cold:.2f} times")
    return led <= early / 2 and misled <= 1.2 * cold


def endless(seeds):
    """Nothing helps, and the level wanders. `tsallis` always has a candidate to offer."""
    space, worst = Space([Int("n", 1, 16)]), 0
    for algo, runs in (("tsallis", 20 * seeds), ("auto", 4 * seeds)):
        claims = 0
        for seed in range(runs):
            rng = np.random.default_rng(seed)
            levels = np.exp(np.cumsum(rng.normal(0.0005, 0.01, 1500)) + rng.exponential(0.05, 1500))

            def measure(_, now, levels=levels):
                if now == len(levels):
                    raise KeyboardInterrupt
                return levels[now]

            with tempfile.TemporaryDirectory() as folder:
                run(space, {"n": 1}, measure, seed, algo=algo, run_dir=folder)
                with RunLog(folder) as log:
                    claims += any(event.kind == "confirmed" for event in log.events())
        print(f"{algo}: {claims} of {runs} runs without end ever claimed a gain")
        worst = max(worst, claims / runs)
    return worst <= 0.05


def grown(folder, rounds):
    """Make an `abob ask` run of 1,000 real rounds and copies, with all the arms it may have."""
    hill, rng = Hill(20, 0, 0.02), np.random.default_rng(0)
    job = Job.parse({"run_dir": folder, "seed": 0, "metric": "worth"}, REGISTRY)
    metrics = [Metric("worth")]
    with Session.create(job, REGISTRY, hill.space, metrics, hill.baseline) as session:
        for _ in range(1000):
            value = hill.measure((trial := session.ask()).config)
            session.tell(trial, Observation("ok", value, {"worth": value}))
        while len(session.space) < 20 * rounds**0.5:
            values = rng.random(20).round(3).tolist()
            session.planner._arms.adopt(dict(zip(hill.space.names, values, strict=True)))
    with sqlite3.connect(folder / "run.db") as database:
        names = [row[1] for row in database.execute("PRAGMA table_info(rounds)")][1:]
        copy = f"INSERT INTO rounds SELECT NULL, {', '.join(names)} FROM rounds WHERE id <= 1000"
        for _ in range(rounds // 1000 - 1):
            database.execute(copy)
        last = "json_set(value, '$.round', ?)"
        database.execute(f"UPDATE facts SET value = {last} WHERE name = 'checkpoint'", [rounds])
    database.close()


def cpu_seconds(*command):
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    subprocess.run([*ABOB, *map(str, command)], check=True, capture_output=True)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def long(_):
    times = []
    for rounds in (10**4, 10**6):
        with tempfile.TemporaryDirectory() as scratch:
            grown(folder := Path(scratch, "run"), rounds)
            turns = [
                [
                    cpu_seconds(*c)
                    for c in (["ask", folder], ["tell", folder, n, 1], ["status", folder])
                ]
                for n in range(1000, 1004)
            ]
        times.append(np.min(turns, axis=0))
    for name, short, longer in zip(("ask", "tell", "status"), *times, strict=True):
        print(f"{name}: {short:.2f} s at 10^4, {longer:.2f} s at 10^6, {longer / short:.2f} times")
    return (times[1] <= 2 * times[0]).all()


if __name__ == "__main__":
    logging.getLogger("abob").setLevel(logging.ERROR)
    main(__doc__, incidents, warm, endless, long)
