"""Prints, as JSON, what the abob that it imports chooses in seeded runs over a fixed list."""

import json
import logging
import math

import numpy as np

from abob_core import (
    BanditPlugin,
    Choice,
    Float,
    Int,
    Space,
    Tuner,
    load_registry,
    tune,
)
from harness import rounds_in
from plugins.ray.virtual import Host, VirtualCluster

REGISTRY = load_registry()
SPACE = Space([Int("n", 1, 64, log=True), Float("x", 0, 1), Choice("mode", list("abc"))], arms=60)


def worth(config, step):
    peak = 0.2 if step < 150 else 0.8
    return 9 - abs(math.log(config["n"] / 12)) - 4 * abs(config["x"] - peak) + len(config["mode"])


def asked_and_told(algo):
    tuner, rng, arms = Tuner(SPACE, algo, seed=3, registry=REGISTRY), np.random.default_rng(0), []
    for step in range(300):
        trial = tuner.ask()
        arms.append(trial.arm)
        if trial.config["n"] > 50:
            tuner.fail(trial)
        else:
            tuner.tell(trial, worth(trial.config, step) * rng.lognormal(0, 0.02))
    return [*arms, tuner.best().arm]


def logged(result):
    rounds = [[past.kind, past.arm, past.outcome, past.host] for past in rounds_in(result.run_dir)]
    return [*rounds, result.best]


def whole_run(algo):
    """No round is bad, since a control would follow it, which the release did not run."""
    now, rng = {}, np.random.default_rng(0)

    def measure():
        return {"speed": worth(now, 0) * rng.lognormal(0, 0.02), "heat": now["x"]}

    job = {"metric": "speed", "guards": ["heat < 2"], "algo": algo, "steps": 200, "seed": 3}
    baseline = {"n": 4, "x": 0.6, "mode": "a"}
    return logged(tune(SPACE, apply=now.update, measure=measure, baseline=baseline, **job))


def fleet():
    hosts = [Host(), Host(2, seconds=3), Host(seconds=2)]
    return logged(VirtualCluster(hosts).tune(REGISTRY, steps=200))


if __name__ == "__main__":
    logging.getLogger("abob").setLevel(logging.ERROR)
    choices = {algo: asked_and_told(algo) for algo in REGISTRY.names(BanditPlugin)}
    runs = {f"tune with {algo}": whole_run(algo) for algo in ("auto", "tsallis")}
    print(json.dumps({**choices, **runs, "fleet": fleet()}))
