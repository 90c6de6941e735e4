"""Simulated fleets under the real driver, learner and run log: unequal hosts, regret and load.

python tests/benchmarks/fleet_simulation.py [speeds|growth] [ALGO ...]
"""

import logging
import math
import statistics
import sys
import tempfile
import time
from pathlib import Path
from unittest import mock

from abob_core import RunLog, load_registry
from abob_ray.speeds import Speeds

sys.path.insert(0, str(Path(__file__).parent.parent))
from plugins.ray.virtual import Host, VirtualCluster, worth

NOISE = 0.15
ROUNDS = 10_000
FLEETS = {
    "equal": [(1, 1)] * 8,
    "threefold": [(speed, 1) for speed in (1, 3)] * 4,
    "threefold, and rounds too": [(speed, 1.5 / speed) for speed in (1, 3)] * 4,
}


def run(hosts, algo, steps, seed, **settings):
    """Return the recommendation's worth, each round's regret, and the CPU time of a round."""
    cluster = VirtualCluster(hosts, seed, NOISE)
    with tempfile.TemporaryDirectory() as folder:
        began = time.process_time()
        job = {"algo": algo, "steps": steps, "seed": seed, "confirm": 0, "run_dir": folder}
        result = cluster.tune(load_registry(), grow=False, **job, **settings)
        cost = time.process_time() - began
        with RunLog(folder) as log:
            rounds = list(log.rounds())
    regrets = [1 - worth(past.config) for past in rounds if past.kind == "tune"]
    return worth(result.best), regrets, cost / len(rounds)


def recommendation(name, fleet, algo, seeds=40, steps=400):
    found = [run([Host(*kind) for kind in fleet], algo, steps, seed)[0] for seed in range(seeds)]
    mean, margin = statistics.mean(found), 1.96 * statistics.stdev(found) / seeds**0.5
    print(f"{algo}, {name}: the recommendation is worth {mean:.3f} ± {margin:.3f}", flush=True)
    return mean, margin


def speeds(algo):
    """It is a miss if unequal hosts do worse than equal ones by more than the 95% interval."""
    found = [recommendation(name, fleet, algo) for name, fleet in FLEETS.items()]
    with mock.patch.object(Speeds, "scaled", lambda _self, _host, value: value):
        recommendation("threefold, with scaling off", FLEETS["threefold"], algo)
    equal, spread = found[0]
    return any(equal - mean > math.hypot(spread, margin) for mean, margin in found)


def growth(algo, seeds=3):
    for count in (1, 10, 100, 1000):
        runs = [
            run([Host(1 + 2 * (n % 2)) for n in range(count)], algo, ROUNDS, seed, baseline_share=0)
            for seed in range(seeds)
        ]
        best = statistics.mean(best for best, _, _ in runs)
        regret = statistics.mean(sum(regrets) for _, regrets, _ in runs)
        cost = statistics.median(cost for _, _, cost in runs)
        print(
            f"{algo}, {count:4} hosts: regret {regret:.0f} in {ROUNDS} rounds, recommendation "
            f"{best:.3f}, {cost * 1e3:.2f} ms of CPU a round, {count * cost:.1%} of a core with "
            "rounds of 1 s",
            flush=True,
        )
    return False


def main(part=None, *algos):
    logging.disable(logging.WARNING)
    parts = {"speeds": speeds, "growth": growth}
    chosen = [parts[part]] if part else parts.values()
    missed = [measure(algo) for measure in chosen for algo in algos or ("tsallis", "auto")]
    print("MISSED" if any(missed) else "ok")
    return any(missed)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
