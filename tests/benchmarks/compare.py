"""What a round of `abob compare` costs, against a bare ask + tell, in CPU time.

python tests/benchmarks/compare.py

A round of `compare` is charged with all of its run: loading the plugins and the simulation,
clustering, sampling and the regret curve. The bare loop is told the very same values, from a list.
"""

import sys
import time

from abob_compare.playing import play, simulated
from abob_core import Tuner, load_registry
from abob_core.driving import Job

STEPS = 50_000
REPEATS = 3
LIMIT = 2
SYSTEMS = {
    "needle": {"adapter": "synthetic", "scenario": "needle"},
    "traveling": {"adapter": "synthetic", "scenario": "traveling"},
    "replay": {"adapter": "replay", "recording": "paper"},
}
LEARNERS = [("tsallis", 16), ("ucb", 1)]


def bare(job, registry):
    """Return a function that times the job's rounds with nothing around them."""
    with simulated(job, registry) as (simulation, metric):

        def tuner():
            return Tuner(
                simulation.space(), job.algo, metric.direction, job.seed, clusters=job.clusters,
                partitioner=job.partitioner, reward_range=metric.range, registry=registry,
            )  # fmt: skip

        recorder, values = tuner(), []
        for step in range(STEPS):
            trial = recorder.ask()
            values.append(simulation.sample(trial.arm, step))
            recorder.tell(trial, values[-1])
        fresh = [tuner() for _ in range(REPEATS)]

    def rounds():
        own = fresh.pop()
        for value in values:
            own.tell(own.ask(), value)

    return rounds


def cost(work, *args):
    began = time.process_time()
    work(*args)
    return (time.process_time() - began) / STEPS * 1e6


def main():
    registry, missed = load_registry(), False
    for name, system in SYSTEMS.items():
        for algo, clusters in LEARNERS:
            settings = {**system, "algo": algo, "clusters": clusters, "steps": STEPS, "seed": 0}
            rounds = bare(Job.parse(settings, registry), registry)
            turns = [(cost(play, settings), cost(rounds)) for _ in range(REPEATS)]
            whole, alone = map(min, zip(*turns, strict=True))
            missed |= whole > LIMIT * alone
            print(
                f"{name}, {algo}, clusters {clusters}: {whole:.1f} µs against {alone:.1f} µs, "
                f"{whole / alone:.2f} (at most {LIMIT}) {'MISSED' * (whole > LIMIT * alone)}"
            )
    return missed


if __name__ == "__main__":
    sys.exit(main())
