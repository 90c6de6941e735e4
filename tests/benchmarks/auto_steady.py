"""`auto` on a steady workload: does it settle, and do its time and memory stay flat?

python tests/benchmarks/auto_steady.py
"""

import json
import sys
import time

import numpy as np
import psutil
from landscapes import SHAPES, landscape

from abob_core import Int, Space, Tuner, load_registry

SEEDS = 4


def play(tuner, seconds, noise, rounds, rng):
    """Return the mean loss, and how many changes were reported."""
    arms, changes = np.empty(rounds, dtype=int), 0
    for step in range(rounds):
        trial = tuner.ask()
        arms[step] = trial.arm
        tuner.tell(trial, float(seconds[trial.arm] * rng.lognormal(0, noise)))
        changes += len(tuner.events())
    return np.mean(1 - seconds.min() / seconds[arms]), changes


def steady(shape, seed, registry):
    drawn = landscape(shape, "steady", seed + 1000)
    tuner = Tuner(Space.from_configs(drawn.configs), "auto", "minimize", seed, registry=registry)
    return tuner, drawn.values[0], drawn.noise


def settling(registry):
    spans, rng = (250, 250, 500, 1000), np.random.default_rng(0)
    systems = (steady(shape, seed, registry) for shape in SHAPES for seed in range(SEEDS))
    runs = np.array([[play(*system, span, rng) for span in spans] for system in systems])
    losses, changes = runs[:, :, 0].mean(axis=0), runs[:, :, 1].sum(axis=1)
    print(f"loss per round up to rounds {np.cumsum(spans)}: {losses.round(4)}")
    print(f"false changes in {len(runs)} runs: {changes.sum():.0f}, at most {changes.max():.0f}")
    return changes.max() <= 1 and (np.diff(losses) < 0).all()


def cost(label, system, rounds):
    began = time.process_time()
    loss, changes = play(*system, rounds, np.random.default_rng(rounds))
    seconds, memory = (time.process_time() - began) / rounds, psutil.Process().memory_info().rss
    state = len(json.dumps(system[0].state()["learnt"]["bandit"]))
    print(
        f"{label:22} {seconds * 1e3:.2f} ms a round  process {memory / 1e6:.0f} MB  "
        f"state {state / 1e3:.0f} kB  loss {loss:.4f}  {changes} changes",
        flush=True,
    )
    return np.array([seconds, memory])


def flatness(registry):
    system = steady("cliffs", 0, registry)
    first = cost("rounds to 1,000", system, 1000)
    cost("rounds to 10,000", system, 9000)
    return (cost("rounds to 100,000", system, 90_000) < 1.25 * first).all()


def many_arms(registry):
    space = Space([Int(name, 0, 15) for name in "abcd"], arms=65_536)
    seconds = 0.2 + ((space.coordinates - [0.2, 0.7, 0.5, 0.9]) ** 2).sum(axis=1)
    tuner = Tuner(space, "auto", "minimize", 0, partitioner="grid", registry=registry)
    return cost("65,536 arms", (tuner, seconds, 0.05), 1000)[1] < len(space) ** 2 / 4


if __name__ == "__main__":
    registry = load_registry()
    held = [check(registry) for check in (flatness, many_arms, settling)]
    sys.exit(0 if all(held) else 1)
