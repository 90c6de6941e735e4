"""Real Ray, in a network namespace: 8 workers against 1, the driver's load, and the lease.

python tests/benchmarks/fleet_scaling.py        (needs root and the `ray` extra)
"""

import os
import signal
import sys
import tempfile
import time
from pathlib import Path

import psutil

TESTS = Path(__file__).parent.parent
sys.path.insert(0, str(TESTS))
from harness import abob_json, eventually, running, steps_in  # noqa: E402
from knobfiles import SITE, KnobFiles  # noqa: E402
from plugins.ray.nodes import sealed  # noqa: E402

TARGET = 6.5
JOB = ["fleet", "--adapter", "waiting", "--seed", 0]


def rounds(namespace, workers):
    """Count the rounds of 30 s. A confirmation would cost one worker more of them than eight."""
    job = [*JOB, "--local", workers, "--window", "200ms", "--duration", "30s", "--confirm", 0]
    result = abob_json(*job, prefix=namespace.prefix)
    print(f"{workers} workers, {result['algo']}: {result['outcomes']['ok']} rounds")
    return result["outcomes"]["ok"]


def driver_cost(namespace, run_dir):
    """Return the driver's CPU time a round, with Ray's calls, when measuring takes no time."""
    job = [*JOB, "--local", 4, "--window", 0, "--algo", "tsallis", "--run-dir", run_dir]
    with running(*job, prefix=namespace.prefix) as driver:
        eventually(lambda: steps_in(run_dir) > 200)
        readings = []
        for _ in range(2):
            time.sleep(10)
            readings.append((sum(psutil.Process(driver.pid).cpu_times()[:2]), steps_in(run_dir)))
        driver.terminate()
        driver.communicate()
    (first_cpu, first_steps), (cpu, steps) = readings
    return (cpu - first_cpu) / (steps - first_steps)


def restoring_time(namespace, folder, number):
    """Return how long a host in mid-measurement takes to restore once the driver gets a signal."""
    folder.mkdir()
    files = KnobFiles(folder)
    job = ["fleet", *files.tune("--local", 1, "--window", "6s", "--lease", "4s")[1:]]
    with running(*job, prefix=namespace.prefix) as driver:
        files.wait_until_tuned()
        driver.send_signal(number)
        began = time.monotonic()
        eventually(lambda: files.read() == files.originals)
        return time.monotonic() - began


def main():
    with tempfile.TemporaryDirectory() as folder, sealed() as namespace:
        os.environ["ABOB_STATE_DIR"] = folder
        paths = [str(TESTS / "plugins" / "ray" / "site"), str(SITE), os.environ.get("PYTHONPATH")]
        os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, paths))
        ratio = rounds(namespace, 8) / rounds(namespace, 1)
        cost = driver_cost(namespace, Path(folder, "cost"))
        for number in (signal.SIGKILL, signal.SIGSTOP):
            seconds = restoring_time(namespace, Path(folder, number.name), number)
            print(f"restored {seconds:.2f} s after the driver's {number.name}, on a lease of 4 s")
    print(f"the driver's CPU a round, with tsallis and Ray: {cost * 1e3:.2f} ms")
    print(
        f"8 workers to 1: {ratio:.2f} (at least {TARGET}) {'ok' if ratio >= TARGET else 'MISSED'}"
    )
    return ratio < TARGET


if __name__ == "__main__":
    sys.exit(main())
