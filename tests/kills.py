"""Kills a run again and again, at random moments and in random ways."""

import os
import random
import signal
import time
from dataclasses import dataclass

from harness import abob, eventually, running, steps_in

SIGNALS = [signal.SIGKILL] * 3 + [signal.SIGINT, signal.SIGTERM, signal.SIGHUP]


@dataclass
class Outcome:
    signal: signal.Signals
    was_tuned: bool
    restored: bool
    seconds: float
    """From the signal until the originals were back."""
    resumed: bool


def kill_series(system, kills, seed, prefix=()):
    """`system` has `tune()`, `read()`, `originals` and `run_dir`, as `KnobFiles` does."""
    rng = random.Random(seed)
    began = time.monotonic()
    abob(*system.tune("--steps", 1, "--confirm", 0), prefix=prefix)
    start_up = time.monotonic() - began
    return [_kill_once(system, rng, start_up, prefix) for _ in range(kills)]


def _kill_once(system, rng, start_up, prefix):
    number, kill = rng.choice(SIGNALS), rng.choice([os.kill, os.killpg])
    before = steps_in(system.run_dir)
    with running("resume", system.run_dir, "--steps", 10**6, prefix=prefix) as process:
        if rng.random() < 0.25:
            time.sleep(rng.uniform(0, start_up))
        else:
            eventually(lambda: steps_in(system.run_dir) > before or process.poll() is not None)
            assert process.poll() is None, process.stderr.read()
            time.sleep(rng.uniform(0, 0.3))
        logged, was_tuned = steps_in(system.run_dir), system.read() != system.originals
        kill(process.pid, number)
        killed = time.monotonic()
        process.wait(120)
        while system.read() != system.originals and time.monotonic() < killed + 60:
            time.sleep(0.002)
        seconds = time.monotonic() - killed
        # The watchdog holds the pipes until it is done.
        process.communicate(timeout=120)
    restored = system.read() == system.originals
    kept = steps_in(system.run_dir)
    went_on = abob("resume", system.run_dir, "--steps", 1, prefix=prefix, check=False)
    resumed = went_on.returncode == 0 and logged <= kept == steps_in(system.run_dir) - 1
    return Outcome(number, was_tuned, restored, seconds, resumed)
