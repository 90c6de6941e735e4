"""The size and the cost of the report of a long run.

python tests/benchmarks/report.py [DIR]        (runs already in DIR are used again)
"""

import os
import random
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from abob_core import Float, RunLog, Space, tune

MOST_MB = 5


def make_run(folder, steps, knobs):
    """Tune an invented live system that drifts, and now and then breaches a guard."""
    space = Space([Float(f"k{i}", 0, 1) for i in range(knobs)])
    now, rng, level = {}, random.Random(0), [100.0]

    def measure():
        level[0] *= rng.lognormvariate(0, 3e-4)
        shape = 2 - abs(now["k0"] - 0.6) - (now["k1"] - 0.3) ** 2
        return {"rate": level[0] * shape * rng.lognormvariate(0, 0.1), "p99": rng.random()}

    tune(
        space, apply=now.update, measure=measure, baseline=space[0], metric="rate",
        guards=["p99 < 0.999"], algo="tsallis", seed=0, steps=steps, run_dir=folder,
    )  # fmt: skip


def report(folder):
    """Return the whole command's CPU seconds, its peak memory in MB, and the page's MB."""
    command = [sys.executable, "-m", "abob_core", "report", folder]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
    assert status == 0
    size = (folder / "report.html").stat().st_size
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1000, size / 1e6


def main(root):
    checks, seconds = [], {}
    for steps, knobs in (10**3, 2), (10**4, 30), (10**6, 2):
        folder, name = root / f"{steps}-{knobs}", f"{steps:,} rounds, {knobs} knobs"
        if not folder.exists():
            make_run(folder, steps, knobs)
        seconds[steps], memory, size = report(folder)
        print(f"{name}: {seconds[steps]:.1f} s of CPU, {memory:.0f} MB of memory")
        checks.append((f"MB of page, {name}", size, MOST_MB))
    began = time.process_time()
    with RunLog(folder) as log:
        assert sum(1 for _ in log.rounds()) >= 10**6
    reading = time.process_time() - began
    checks.append(("cost, 10⁶ rounds to 10³", seconds[10**6] / seconds[10**3], 5))
    checks.append(("cost, against one pass of RunLog.rounds", seconds[10**6] / reading, 2))
    for name, figure, limit in checks:
        print(f"{name}: {figure:.2f} (at most {limit:g}) {'ok' if figure <= limit else 'MISSED'}")
    return any(figure > limit for _, figure, limit in checks)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(main(Path(sys.argv[1] if sys.argv[1:] else scratch)))
