"""How the time and memory of loading a timed trace grow with its rows, and a sample's cost.

python tests/benchmarks/replay_loading.py
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

ARMS = 1024
REPEATS = 3
LIMIT = 12
LOAD = """
import json, re, sys, time
from pathlib import Path
import numpy as np
from abob_core import SystemContext
from abob_replay.options import ReplayOptions
from abob_replay.replay import Replay

def peak():
    return 1024 * int(re.search(r"VmHWM:\\s*(\\d+)", Path("/proc/self/status").read_text())[1])

def sample_cost(replay):
    arms, began = len(replay.space()), time.process_time()
    for step in range(100_000):
        replay.sample(step % arms, step)
    return (time.process_time() - began) / 100_000

before, began = peak(), time.process_time()
replay = Replay(SystemContext(options=ReplayOptions(trace=Path(sys.argv[1]))))
figures = {"time": time.process_time() - began, "memory": peak() - before}
if len(sys.argv) > 2:
    began, steps = time.process_time(), replay.length()
    replay.regret(np.arange(steps) % len(replay.space()), [steps])
    figures |= {"regret": time.process_time() - began, "peak": peak() - before}
    table = Replay(SystemContext(options=ReplayOptions()))
    figures |= {"trace": sample_cost(replay), "table": sample_cost(table)}
print(json.dumps(figures))
"""


def write_trace(path, rows):
    rng = np.random.default_rng(0)
    with path.open("w") as file:
        file.write("step,x,y,reward\n")
        for step, arm in enumerate(rng.integers(ARMS, size=rows).tolist()):
            file.write(f"{step},{arm // 32},{arm % 32},{rng.random():.9f}\n")


def load(*args):
    """In a new process, counting only what loading adds to the interpreter and its imports."""
    return json.loads(subprocess.check_output([sys.executable, "-c", LOAD, *args]))


def main():
    with tempfile.TemporaryDirectory() as folder:
        paths = {rows: Path(folder, f"{rows}.csv") for rows in (10**5, 10**6)}
        for rows, path in paths.items():
            write_trace(path, rows)
        turns = [{rows: load(path) for rows, path in paths.items()} for _ in range(REPEATS)]
        used = load(paths[10**6], "and use it")
    least = {
        (rows, what): min(turn[rows][what] for turn in turns)
        for rows in paths
        for what in ("time", "memory")
    }
    for rows in paths:
        print(f"{rows:9,} rows: {least[rows, 'time']:.2f} s, {least[rows, 'memory'] / 1e6:.0f} MB")
    print(f"regret over 10⁶ rounds: {used['regret']:.1f} s, peak {used['peak'] / 1e6:.0f} MB")
    print(f"a sample: trace {used['trace'] * 1e6:.2f} µs, table {used['table'] * 1e6:.2f} µs")
    checks = [
        (f"{what}, 10⁶ rows to 10⁵", least[10**6, what] / least[10**5, what], LIMIT)
        for what in ("time", "memory")
    ]
    checks.append(("peak to a dense steps × arms array", used["peak"] / (8 * ARMS * 10**6), 0.1))
    for name, ratio, limit in checks:
        print(f"{name}: {ratio:.3f} (at most {limit:g}) {'ok' if ratio <= limit else 'MISSED'}")
    return any(ratio > limit for _, ratio, limit in checks)


if __name__ == "__main__":
    sys.exit(main())
