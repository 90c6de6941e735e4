"""An ops script that embeds abob: it finds the fastest way to pack a backup that stays small.

python tune_backup.py FILE
"""

import sys
import time
import zlib
from pathlib import Path

from abob_core import AbobError, Int, Space, tune

sample = Path(sys.argv[1]).read_bytes()[: 2**20]
settings = {"level": 9, "block_kb": 64}


def measure():
    block, began = settings["block_kb"] * 1024, time.perf_counter()
    blocks = (sample[start : start + block] for start in range(0, len(sample), block))
    packed = sum(len(zlib.compress(data, settings["level"])) for data in blocks)
    return {"mb_per_s": len(sample) / 1e6 / (time.perf_counter() - began), "bytes": packed}


try:
    result = tune(
        Space([Int("level", 1, 9), Int("block_kb", 4, 1024, log=True)], arms=64),
        apply=settings.update,
        measure=measure,
        baseline=dict(settings),
        metric="mb_per_s",
        guards=[f"bytes <= {1.1 * measure()['bytes']}"],
        steps=150,
        keep=True,
    )
except AbobError as error:
    sys.exit(f"tuning failed: {error}")

if result.kept:
    print(f"{result.gain.ratio:.1f} times as fast, at most 10% larger")
print(f"packing with {settings}; the rounds are in {result.run_dir}")
