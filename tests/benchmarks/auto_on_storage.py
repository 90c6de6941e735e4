"""Bytes delivered by the live chunk store under `--workload cycle`, in alternating runs.

python tests/benchmarks/auto_on_storage.py [--repeats 3] [--window 0.025]

A run is one whole cycle, from the baseline, with learning included. Each round counts as one
window at its measured throughput, less the share of time that the tuner took. It does real
direct reads on a scratch file of 256 MiB.
"""

import argparse
import sys
import time

import numpy as np

from abob_core import Space, SystemContext, Tuner, load_registry
from abob_storage.store import ChunkStore, StoreOptions
from abob_storage.workloads import READS

CONTENDERS = ["auto", "tsallis", "baseline"]


def delivered(algo, seed, window, registry):
    options = StoreOptions(workload="cycle")
    with ChunkStore(SystemContext(options=options, rng=np.random.default_rng(seed))) as store:
        store.prepare()
        tuner, total = None, 0.0
        if algo != "baseline":
            space = Space(store.knobs())
            tuner = Tuner(space, algo, seed=seed, baseline=store.read(), registry=registry)
        began, measuring = time.perf_counter(), 0.0
        for _ in range(options.phase * len(READS)):
            if tuner:
                trial = tuner.ask()
                store.apply(trial.config)
            measuring -= time.perf_counter()
            throughput = store.measure(window)["throughput"]
            measuring += time.perf_counter()
            total += throughput * window
            if tuner:
                tuner.tell(trial, throughput)
        return total * measuring / (time.perf_counter() - began)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--window", type=float, default=0.025)
    args, registry, ratios = parser.parse_args(), load_registry(), []
    for seed in range(args.repeats):
        order = np.roll(CONTENDERS, seed).tolist()
        totals = {algo: delivered(algo, seed, args.window, registry) for algo in order}
        ratios.append([totals["auto"] / totals[other] for other in CONTENDERS[1:]])
        sizes = "  ".join(f"{algo} {totals[algo]:,.0f} MB" for algo in CONTENDERS)
        print(f"{sizes}  auto/tsallis {ratios[-1][0]:.2f}  auto/baseline {ratios[-1][1]:.2f}")
    means = np.exp(np.log(ratios).mean(axis=0))
    print(f"geometric means: auto/tsallis {means[0]:.2f}  auto/baseline {means[1]:.2f}")
    return 0 if (means > 1).all() else 1


if __name__ == "__main__":
    sys.exit(main())
