"""Prints, as JSON, what the published bandits of the abob that it imports choose for a seed.

With `--planned`, it adds runs in which the planner takes some rounds for itself. The first release
had no such rounds.
"""

import contextlib
import json
import logging
import math
import sys
import tempfile

import numpy as np

from abob_core import (
    BanditPlugin,
    Choice,
    Float,
    Int,
    Refused,
    Space,
    Tuner,
    load_registry,
    tune,
)
from harness import rounds_in
from plugins.ray.virtual import Host, VirtualCluster

REGISTRY = load_registry()
PUBLISHED = [name for name in REGISTRY.names(BanditPlugin) if name not in ("auto", "gp")]
BASELINE = {"n": 4, "x": 0.6, "mode": "a"}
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
    """The confirmation's rounds are no bandit's choices."""
    rounds = rounds_in(result.run_dir, "kind != 'confirm'")
    return [*([past.kind, past.arm, past.outcome, past.host] for past in rounds), result.best]


def whole_run(algo):
    """No round is bad, since a control would follow it, which the first release did not run."""
    now, rng = {}, np.random.default_rng(0)

    def measure():
        return {"speed": worth(now, 0) * rng.lognormal(0, 0.02), "heat": now["x"]}

    job = {"metric": "speed", "guards": ["heat < 2"], "algo": algo, "steps": 200, "seed": 3}
    return logged(tune(SPACE, apply=now.update, measure=measure, baseline=BASELINE, **job))


def troubled_run(algo, space=SPACE, guard="heat < 1.9"):
    """It has breaches, refusals, blips and an incident."""
    now, rng, rounds = {}, np.random.default_rng(0), iter(range(1, 401))

    def measure():
        if (number := next(rounds, None)) is None:
            raise KeyboardInterrupt
        if now["n"] > 50:
            raise Refused("too many")
        # A release took the baseline's blip for a guard's new reference, which was a fault.
        blip = number % 47 == 0 and not ("baseline" in guard and now == BASELINE)
        heat = 9 if blip else 1 + now["x"]
        speed = worth(now, 0) * rng.lognormal(0, 0.02)
        return None if 200 < number < 215 else {"speed": speed, "heat": heat}

    with tempfile.TemporaryDirectory() as folder:
        job = {"metric": "speed", "guards": [guard], "algo": algo, "seed": 3, "run_dir": folder}
        with contextlib.suppress(KeyboardInterrupt):
            tune(space, apply=now.update, measure=measure, baseline=BASELINE, confirm=0, **job)
        return [[past.arm, past.role, past.outcome] for past in rounds_in(folder)]


def fleet():
    hosts = [Host(), Host(2, seconds=3), Host(seconds=2)]
    return logged(VirtualCluster(hosts).tune(REGISTRY, steps=200))


if __name__ == "__main__":
    logging.getLogger("abob").setLevel(logging.ERROR)
    choices = {algo: asked_and_told(algo) for algo in PUBLISHED}
    choices |= {"tune": whole_run("tsallis"), "fleet": fleet()}
    if "--planned" in sys.argv:
        choices |= {f"trouble under {algo}": troubled_run(algo) for algo in PUBLISHED}
        choices["relative guard"] = troubled_run("tsallis", guard="heat < 1.15 * baseline")
        restarting = Space([*SPACE.knobs[:2], Choice("mode", list("abc"), restart=True)], arms=60)
        choices["restarts"] = troubled_run("tsallis", restarting)
    print(json.dumps(choices))
