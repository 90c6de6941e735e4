"""Record the chunk store under its six read workloads, as the replay adapter ships it.

python tests/benchmarks/record_storage.py grid  adapters/replay/src/abob_replay/recordings
python tests/benchmarks/record_storage.py paper adapters/replay/src/abob_replay/recordings

It does real direct I/O on a scratch file of 256 MiB, for two to five minutes.
"""

import csv
import gzip
import io
import itertools
import statistics
import sys
from collections import defaultdict
from pathlib import Path

import numpy as np

from abob_core import SystemContext
from abob_storage.store import ChunkStore, StoreOptions
from abob_storage.workloads import READS

WINDOW = 0.05
REPEATS = {"grid": 5, "paper": 3}


def store(workload, rng):
    return ChunkStore(SystemContext(options=StoreOptions(workload=workload), rng=rng))


def configurations(form, rng):
    """Return (chunk_kb, inflight) pairs: the store's own grid, or 256 drawn uniformly."""
    if form == "grid":
        return list(itertools.product(*(knob.points() for knob in store("mixed", rng).knobs())))
    drawn = rng.choice(1024 * 64, 256, replace=False).tolist()
    return sorted((4 * (point // 64 + 1), point % 64 + 1) for point in drawn)


def record(form, rng):
    """Measure in shuffled order, so that a slow spell of the machine favours no region."""
    configs = configurations(form, rng)
    samples = defaultdict(list)
    for repeat in range(REPEATS[form]):
        for workload in rng.permutation(list(READS)).tolist():
            print(f"repeat {repeat + 1}, {workload}", file=sys.stderr)
            with store(workload, rng) as system:
                system.prepare()
                for chunk_kb, inflight in rng.permutation(configs).tolist():
                    system.apply({"chunk_kb": chunk_kb, "inflight": inflight})
                    samples[workload, chunk_kb, inflight].append(
                        system.measure(WINDOW)["throughput"]
                    )
    return {(w, *config): samples[w, *config] for w in READS for config in configs}


def main(form, folder):
    samples = record(form, np.random.default_rng(0))
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["workload", "chunk_kb", "inflight", "throughput"])
    writer.writerows([*key, f"{value:.4g}"] for key, values in samples.items() for value in values)
    Path(folder, f"{form}.csv.gz").write_bytes(gzip.compress(text.getvalue().encode(), mtime=0))
    for workload in READS:
        means = {k[1:]: statistics.mean(v) for k, v in samples.items() if k[0] == workload}
        best = max(means, key=means.get)
        print(f"{workload}: best (chunk_kb, inflight) {best}, {means[best]:.0f} MB/s")


if __name__ == "__main__":
    main(*sys.argv[1:])
