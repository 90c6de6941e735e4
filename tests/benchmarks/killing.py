"""Kills a run on real sysctls 100 times, at random moments. Needs root, for a network namespace.

PYTHONPATH=tests python tests/benchmarks/killing.py [KILLS]
"""

import os
import statistics
import sys
import tempfile
from collections import Counter
from pathlib import Path

from kills import kill_series
from namespaces import network_namespace

KEYS = ("net.core.somaxconn", "net.ipv4.tcp_rmem")
LIMIT = 2.0


class Sysctls:
    def __init__(self, namespace, folder):
        self.namespace, self.run_dir = namespace, folder / "run"
        self.originals = self.read()

    def read(self):
        return self.namespace.run("sysctl", "-n", *KEYS)

    def tune(self, *more):
        return [
            *("tune", "--adapter", "sysctl", "--run-dir", self.run_dir, "--seed", 0),
            *("--knob", f"{KEYS[0]}=128..2048:log", "--knob", f"{KEYS[1]}[1]=8192..65536"),
            *("--reward-cmd", f"sysctl -n {KEYS[0]}", *more),
        ]


def main(kills=100):
    with tempfile.TemporaryDirectory() as folder, network_namespace() as namespace:
        os.environ["ABOB_STATE_DIR"] = folder
        outcomes = kill_series(Sysctls(namespace, Path(folder)), int(kills), 0, namespace.prefix)
    restored = sum(outcome.restored for outcome in outcomes)
    resumed = sum(outcome.resumed for outcome in outcomes)
    waits = [o.seconds for o in outcomes if o.signal.name == "SIGKILL" and o.was_tuned]
    print(dict(Counter(outcome.signal.name for outcome in outcomes)))
    print(f"mis-tuned at the moment of the kill: {sum(o.was_tuned for o in outcomes)}")
    print(f"originals back: {restored} of {kills}; resumed with no round lost: {resumed}")
    print(f"watchdog: median {statistics.median(waits):.3f} s, longest {max(waits):.3f} s")
    return min(restored, resumed) < len(outcomes) or max(waits) > LIMIT


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
