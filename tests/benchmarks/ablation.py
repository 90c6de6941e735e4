"""What each of the learner's mechanisms is worth: the same runs, with one turned off at a time.

python tests/benchmarks/ablation.py [--seeds 10] [NAME=VALUE[,NAME=VALUE] ...]

A variant changes some of `abob_gp.settings`, and `ABOB=True` adds the sweep of `sweeping.py`. Each
column is one kind of made-up system, and gives the mean of a figure in which lower is better.
"""

import argparse
import ast
import logging
import math
import tempfile
from concurrent.futures import ProcessPoolExecutor
from unittest import mock

import numpy as np
from search import REGISTRY, Hill
from sweeping import SweepingBandit

from abob_core import Choice, Int, Refused, Space, tune
from abob_gp import bandit, settings

WITH_ABOB = "ABOB=True"
VARIANTS = [
    "NOVELTY=0",
    WITH_ABOB,
    f"{WITH_ABOB},NOVELTY=0",
    "CURIOSITY=0",
    "HARM_PRICE=0",
    "STRIDE=2,CUT=0",
    "CHANGE_PRICE=0,LEAST_PRICE=0",
    "PRUNING=0",
    "TENURE=0",
    "DRIFT=(1e-9,0.01)",
    "GENERATIONS=1",
]


def play(knobs, baseline, speed, steps, seed, wander=0.0):
    """Return the result, and each round's true speed, which is 0 for a failure."""
    now, speeds, rng, level = {}, [], np.random.default_rng([seed, 3]), [0.0]

    def measure():
        speeds.append(speed(now))
        if not speeds[-1]:
            raise Refused("out of memory")
        level[0] = 0.9 * level[0] + rng.normal(0, wander)
        return speeds[-1] * rng.lognormal(level[0], 0.05)

    job = {"steps": steps, "max_failures": steps, "seed": seed, "confirm": 0, "registry": REGISTRY}
    with tempfile.TemporaryDirectory() as folder:
        parts = {"apply": now.update, "measure": measure, "baseline": baseline}
        return tune(Space(knobs), **parts, **job, run_dir=folder), np.array(speeds)


def sizes(count):
    return [Int(f"k{number}", 1, 4096, log=True) for number in range(count)]


def hill_loss(seed):
    hill = Hill(20, seed, 0.02)
    return hill.loss(hill.tune(200, seed)[1].mean())


def step_missed(seed):
    """One of four sizes is twice as fast in a sixth of its range, and slower above that."""
    fits = 2 ** np.random.default_rng(seed).uniform(6, 9.5)

    def speed(config):
        return 1 if config["k0"] < fits else 2 if config["k0"] < 4 * fits else 0.7

    result, _ = play(sizes(4), {f"k{number}": 4 for number in range(4)}, speed, 100, seed)
    return speed(result.best) < 2


def pair_missed(seed):
    """Two switches of five help together, and hurt alone."""
    knobs = [Choice(name, [False, True]) for name in "abcde"]
    start = dict.fromkeys("abcde", False)
    result, _ = play(knobs, start, lambda c: (1, 0.85, 1.5)[c["a"] + c["c"]], 80, seed)
    return not (result.best["a"] and result.best["c"])


def idle_changes(seed):
    """One size of twelve matters, on a machine with good and bad spells."""
    start = {f"k{number}": 16 for number in range(12)}
    result, _ = play(sizes(12), start, lambda c: 1 + 0.4 * (c["k0"] > 200), 150, seed, wander=0.05)
    return len(result.changed.keys() - {"k0"})


def harmful_rounds(seed):
    """Each of eight sizes fails far below the baseline, and slows down far above it."""

    def speed(config):
        slowdown = math.prod(min(1, 1000 / value) for value in config.values())
        return (min(config.values()) > 20) * slowdown

    speeds = play(sizes(8), {f"k{number}": 256 for number in range(8)}, speed, 100, seed)[1]
    return np.sum(speeds < 0.8)


SYSTEMS = hill_loss, step_missed, pair_missed, idle_changes, harmful_rounds


def figures(variant, seed):
    logging.getLogger("abob").setLevel(logging.ERROR)
    call = ast.parse(f"dict({variant})", mode="eval").body
    changed = {given.arg: ast.literal_eval(given.value) for given in call.keywords}
    if unknown := changed.keys() - {"ABOB", *vars(settings)}:
        raise SystemExit(f"no such setting: {', '.join(unknown)}")
    learner = SweepingBandit if changed.pop("ABOB", False) else bandit.GaussianProcessBandit
    with (
        mock.patch.object(bandit, "GaussianProcessBandit", learner),
        mock.patch.dict(vars(settings), changed),
    ):
        return [system(seed) for system in SYSTEMS]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("variants", nargs="*", default=VARIANTS)
    parser.add_argument("--seeds", type=int, default=10)
    args = parser.parse_args()
    print(f"{'':30}", *(f"{system.__name__:>15}" for system in SYSTEMS))
    with ProcessPoolExecutor() as pool:
        for variant in ["", *args.variants]:
            rows = list(pool.map(figures, [variant] * args.seeds, range(args.seeds)))
            cells = (f"{mean:15.2f}" for mean in np.mean(rows, axis=0))
            print(f"{variant or 'the defaults':30}", *cells, flush=True)


if __name__ == "__main__":
    main()
