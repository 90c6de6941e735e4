"""The cost of a round, of set-up and of a long run's memory, as ratios within one run.

python tests/benchmarks/overhead.py        (needs the `benchmarks` extra)
"""

import math
import random
import subprocess
import sys
import tempfile
import time

from river import bandit

from abob_core import Float, Space, Tuner

REPEATS = 5
LONG_RUN = """
import random, re, sys
from abob_core import Float, Space, tune
now, rng = {}, random.Random(0)
tune(Space([Float("x", 0, 1), Float("y", 0, 1)]), algo="tsallis", seed=0, steps=int(sys.argv[1]),
     run_dir=sys.argv[2], baseline={"x": 0.1, "y": 0.1}, apply=now.update,
     measure=lambda: 2 - abs(now["x"] - 0.5) + rng.random())
# Not ru_maxrss, which would start from the peak of the parent process.
print(re.search("VmHWM:(.*)kB", open("/proc/self/status").read())[1])
"""


def reward(arm, arms, rng):
    return float(rng.random() < 1 - abs(arm / arms - 0.5))


def ours(tuner, rounds):
    rng, arms, began = random.Random(0), len(tuner.space), time.process_time()
    for _ in range(rounds):
        trial = tuner.ask()
        tuner.tell(trial, reward(trial.arm, arms, rng))
    return (time.process_time() - began) / rounds


def rivers(arms, rounds):
    policy, ids = bandit.Exp3(gamma=0.1, seed=0), list(range(arms))
    rng, began = random.Random(0), time.process_time()
    for _ in range(rounds):
        arm = policy.pull(ids)
        policy.update(arm, reward(arm, arms, rng))
    return (time.process_time() - began) / rounds


def peak_memory(steps):
    with tempfile.TemporaryDirectory() as folder:
        return int(subprocess.check_output([sys.executable, "-c", LONG_RUN, str(steps), folder]))


def main():
    checks = []
    costs = {}
    for arms, limit in {256: 0.5, 4096: 0.1, 65536: None}.items():
        began = time.perf_counter()
        tuner = Tuner(Space([Float("x", 0, 1), Float("y", 0, 1)], arms), "tsallis", seed=0)
        print(f"{arms:6} arms: set-up {time.perf_counter() - began:.2f} s", end="")
        turns = [
            (ours(tuner, 5000), limit and rivers(arms, 400_000 // arms)) for _ in range(REPEATS)
        ]
        costs[arms] = min(own for own, _ in turns)
        print(f", ask + tell {costs[arms] * 1e6:.1f} µs", end="")
        if limit:
            river = min(theirs for _, theirs in turns)
            print(f", River's Exp3 {river * 1e6:.0f} µs", end="")
            checks.append((f"cost against River at {arms} arms", costs[arms] / river, limit))
        if arms > 256:
            growth = costs[arms] / costs[256]
            checks.append((f"growth from 256 to {arms} arms", growth, math.sqrt(arms / 256)))
        print()
    checks.append(("memory, 10⁶ rounds to 10⁵", peak_memory(10**6) / peak_memory(10**5), 1.2))
    for name, ratio, limit in checks:
        print(f"{name}: {ratio:.3f} (at most {limit:g}) {'ok' if ratio <= limit else 'MISSED'}")
    return any(ratio > limit for _, ratio, limit in checks)


if __name__ == "__main__":
    sys.exit(main())
