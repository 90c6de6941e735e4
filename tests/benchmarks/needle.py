"""Regret where there is no structure to learn, against flat Tsallis-INF.

python tests/benchmarks/needle.py [--seeds 20] [ALGO ...]

One of 64 arms, placed by the seed, is better than the rest by 0.3, and rewards are 0 or 1.
"""

import argparse
import sys

import numpy as np

from abob_core import Int, Space, Tuner, load_registry

ARMS, STEPS, GAP, LIMIT = 64, 10_000, 0.3, 1.25
PHASES = np.searchsorted(np.cumsum(1.6 ** np.arange(30)), np.arange(STEPS), side="right")
OTHERS = {"needle": np.full(STEPS, 0.35), "adversarial": np.where(PHASES % 2, 0.7, 0.0)}


def regret(others, seed, registry, **algorithm):
    rng = np.random.default_rng([seed, 1])
    best, missed = rng.integers(ARMS), 0
    tuner = Tuner(Space([Int("x", 1, ARMS)]), seed=seed, registry=registry, **algorithm)
    for mean in others:
        trial = tuner.ask()
        tuner.tell(trial, float(rng.random() < mean + GAP * (trial.arm == best)))
        missed += trial.arm != best
    return GAP * missed


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("algos", nargs="*", default=["auto"])
    parser.add_argument("--seeds", type=int, default=20)
    args, registry, holds = parser.parse_args(), load_registry(), True
    rows = {"flat tsallis": {"algo": "tsallis", "clusters": 1, "reward_range": (0, 1)}}
    rows |= {algo: {"algo": algo} for algo in args.algos}
    for name, others in OTHERS.items():
        flat = None
        for label, algorithm in rows.items():
            runs = [regret(others, seed, registry, **algorithm) for seed in range(args.seeds)]
            mean = np.mean(runs)
            flat = flat or mean
            holds &= label != "auto" or mean <= LIMIT * flat
            figures = f"mean {mean:5.0f}  worst {max(runs):5.0f}  {mean / flat:.2f} of flat"
            print(f"{name:12} {label:14} {figures}", flush=True)
    return 0 if holds else 1


if __name__ == "__main__":
    sys.exit(main())
