"""Systems with a memory, tuned with no `--settle`.

PYTHONPATH=tests python tests/benchmarks/memory.py [CASE...] [--seed 0] [--runs DIR]

redis       A cache that takes half a minute to fill must be enlarged, and the gain confirmed.
prometheus  `rate(...[20s])`, read every 5 s, must give the best setting and its true gain.
postgres    Under writes, whatever is confirmed of the checkpoint settings must agree with long
            runs of pgbench. Nothing else should run meanwhile.
reach       On a made-up system, how long a run must be for an effect of some response time.

Each server takes about 20 minutes, and its answer is judged by a second way of measuring.
"""

import argparse
import contextlib
import itertools
import math
import random
import re
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path
from statistics import fmean

import numpy as np
from scipy import stats

from abob_core import Float, Space, tune
from abob_core.learn.memory.response import Lag
from adapters.postgres.cluster import Service, new_cluster
from exporters import scraping
from harness import abob, abob_json, eventually, rounds_in
from memories import lagging

LOOKUPS = """
math.randomseed(ARGV[1])
local misses = 0
for _ = 1, 750 do
    local key = math.random(30000)
    if not redis.call("get", key) then
        misses = misses + 1
        redis.call("set", key, string.rep("x", 1000))
    end
end
return tostring(misses / 750)
"""
"""Four batches a second meet 95% of the 30 MB of data in half a minute."""
MISSES = """
read_stats() { redis-cli -s socket info stats | tr -d '\\r' | sed -n 's/^keyspace_.*://p'; }
set -- $(read_stats; sleep "$ABOB_WINDOW"; read_stats)
echo "$((10000 * ($4 - $2) / ($3 - $1 + $4 - $2)))e-2"
"""
PAIRS, BURN_IN, MEASURED = 4, 15, 45
"""pgbench's pairs of runs, and the seconds of each run that are left out and that count."""


def tuned(folder, seed, *flags):
    """Run abob in a folder, and print what it found."""
    result = abob_json("tune", *flags, "--seed", seed, "--run-dir=run", cwd=folder, timeout=3600)
    print(f"  {len(rounds_in(folder / 'run'))} rounds")
    for key in ("best", "response_times", "blocks", "gain"):
        print(f"  {key}: {result[key]}")
    return result


def confirmed(result):
    return bool(result["gain"]) and result["gain"]["verdict"] == "better"


@contextlib.contextmanager
def every(seconds, act):
    """Call `act` at a fixed rate, in the background."""
    stop, began = threading.Event(), time.monotonic()

    def loop():
        for count in itertools.count(1):
            if stop.wait(began + count * seconds - time.monotonic()):
                return
            act()

    (thread := threading.Thread(target=loop)).start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


def redis(folder, seed):
    def ask(*words):
        command = ["redis-cli", "-s", "socket", *map(str, words)]
        return subprocess.run(command, cwd=folder, capture_output=True, text=True).stdout

    def look_up():
        misses.append(100 * float(ask("eval", LOOKUPS, 0, len(misses))))

    def settled(size):
        """Return the misses as the client counts them, once the cache has filled."""
        ask("config", "set", "maxmemory", size)
        time.sleep(60)
        return fmean(misses[-40:])

    command = ["redis-server", "--port", "0", "--unixsocket", "socket", "--save", ""]
    command += ["--maxmemory-policy", "allkeys-lru"]
    misses = []
    with contextlib.ExitStack() as stack:
        server = stack.enter_context(
            subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL)
        )
        stack.callback(server.kill)
        eventually(lambda: ask("ping"))
        stack.enter_context(every(0.25, look_up))
        before = settled(16_000_000)
        result = tuned(
            *(folder, seed, "--adapter=command", "--knob=maxmemory=4000000..48000000:log"),
            "--get-cmd=redis-cli -s socket config get maxmemory | tail -1",
            '--set-cmd=redis-cli -s socket config set maxmemory "$1"',
            *(f"--reward-cmd={MISSES}", "--metric=miss_pct", "--minimize"),
            *("--window=1s", "--duration=20m"),
        )
        after = settled(result["best"]["maxmemory"])
    print(f"  the client: {before:.1f}% misses before, {after:.1f}% after")
    return confirmed(result) and after < before / 2


def prometheus(folder, seed):
    """The service is made up, so that its true rate is known."""

    def rate(workers):
        return 1000 * math.exp(-(math.log(workers / 12) ** 2) / 4)

    def serve():
        nonlocal served
        workers = int(re.search(r"workers = (\d+)", config.read_text())[1])
        served += rate(workers) * 0.1 * noise.lognormvariate(0, 0.3)

    (config := folder / "app.conf").write_text("workers = 3\nbacklog = 128\n")
    served, noise = 0.0, random.Random(seed)
    with every(0.1, serve), scraping(lambda: f"served_total {served}\n", "1s", folder) as url:
        time.sleep(20)
        result = tuned(
            *(folder, seed, "--adapter=file", f"--file={config}", "--reload-cmd=true"),
            *("--knob=workers=1..64:log", "--knob=backlog=16..4096:log"),
            *("--reward=prometheus", f"--url={url}", "--query=rate(served_total[20s])"),
            *("--window=5s", "--duration=20m"),
        )
    true, most = rate(result["best"]["workers"]) / rate(3), rate(12) / rate(3)
    print(f"  the true gain: {true:.3f}, of a possible {most:.3f}")
    right = confirmed(result) and abs(result["gain"]["ratio"] / true - 1) < 0.05
    return right and true - 1 > 0.9 * (most - 1)


def postgres(folder, seed):
    """The baseline checkpoints every few seconds, and so writes many whole pages to its log."""

    def long_run(script):
        server.sql("ALTER SYSTEM RESET ALL")
        psql = [server.programs / "psql", "-v", "ON_ERROR_STOP=1", "-d", server.dsn]
        subprocess.run(psql, input=script, text=True, check=True, capture_output=True)
        server.reload()
        command = [*load, "-T", str(BURN_IN + MEASURED + 1), "-P", "1"]
        progress = subprocess.run(command, check=True, capture_output=True, text=True).stderr
        return fmean(map(float, re.findall(r"s, (\S+) tps", progress)[BURN_IN:]))

    with new_cluster(Service) as server:
        server.configure("max_wal_size = 32MB", "min_wal_size = 32MB", "checkpoint_timeout = 30s")
        server.start()
        pgbench = [server.programs / "pgbench", server.dsn]
        subprocess.run([*pgbench, "-i", "-s", "20"], check=True, capture_output=True)
        load = [*pgbench, "-n", "-N", "-c", "4"]
        with subprocess.Popen([*load, "-T", "3600"], stdout=subprocess.DEVNULL) as clients:
            try:
                result = tuned(
                    *(folder, seed, "--adapter=postgres", f"--dsn={server.dsn}"),
                    *("--knob=max_wal_size=32MB..2GB:log", "--knob=checkpoint_timeout=30..900:log"),
                    *("--knob=wal_compression=off,pglz,lz4", "--knob=bgwriter_delay=10..1000:log"),
                    *("--window=2s", "--duration=10m"),
                )
            finally:
                clients.kill()
        if not confirmed(result):
            return True
        scripts = "", abob("best", folder / "run", "--format", "sql").stdout
        rates = np.zeros((PAIRS, 2))
        for pair in range(PAIRS):
            for side in (pair % 2, 1 - pair % 2):
                rates[pair, side] = long_run(scripts[side])
    logs = np.log(rates[:, 1] / rates[:, 0])
    low, high = np.exp(stats.ttest_1samp(logs, 0).confidence_interval())
    print(f"  pgbench: a gain of {np.exp(logs.mean()):.2f} ({low:.2f} to {high:.2f})")
    return logs.mean() > 0 and low <= result["gain"]["high"] and result["gain"]["low"] <= high


def reach(folder, seed):
    """One knob of four can make the system half as fast again. A round has 5% noise."""

    def right(lag, steps, seed):
        now, speed, rng = {}, lagging(1.5, lag), np.random.default_rng(seed)
        result = tune(
            Space([Float(name, 0, 1) for name in "abcd"]),
            apply=now.update,
            measure=lambda: speed(now["a"]) * rng.lognormal(0, 0.05),
            baseline=dict.fromkeys("abcd", 0.0),
            **{"steps": steps, "seed": seed, "run_dir": folder / f"{lag}-{steps}-{seed}"},
        )
        return result.best["a"] > 0.8 and bool(result.gain) and result.gain.verdict == "better"

    for lag in (1, 2.5, 6, 16, 40):
        counts = {
            steps: sum(right(lag, steps, own) for own in range(seed, seed + 10))
            for steps in (100, 300, 1000)
        }
        print(f"  {Lag(lag).burn_in + 1} rounds to show: of 10 runs, by their steps, {counts}")
    return True


def main():
    cases = {case.__name__: case for case in (redis, prometheus, postgres, reach)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("cases", nargs="*", default=list(cases), metavar="CASE")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--runs", type=Path, help="where to keep the run folders")
    args, failed = parser.parse_args(), []
    with tempfile.TemporaryDirectory() as scratch:
        for name in args.cases:
            print(name)
            (folder := (args.runs or Path(scratch)) / name).mkdir(parents=True)
            if not cases[name](folder, args.seed):
                failed.append(name)
    print(f"failed: {', '.join(failed)}" if failed else "passed")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
