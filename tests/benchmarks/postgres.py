"""PostgreSQL with no knob named, for five minutes of 2 s windows on a new cluster.

PYTHONPATH=tests python tests/benchmarks/postgres.py [--load NAME] [--seed 0] [--runs DIR]

`sorts` sends sorts that spill to disk, at a fixed rate: the run must confirm a gain, and change at
most four settings. `groups` counts 50,021 groups from `work_mem = 128kB`, where a gain needs more
than that one setting: the run must change at most four. `pgbench` is the plain closed loop: the run
must recommend nothing worse.
Afterwards pgbench's own latency judges the script of `abob best --format sql` against the
originals, in alternating pairs of runs.
"""

import argparse
import contextlib
import re
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from scipy import stats

from adapters.postgres.cluster import Service, new_cluster
from harness import abob, abob_json, rounds_in

LIMIT, MOST_CHANGES = 300, 4
PAIRS, SECONDS = 8, 4
ORDERS = """
    CREATE TABLE orders AS
    SELECT n AS id, n * 7919 % 100003 / 100.0 AS amount, repeat(md5(n::text), 16) AS note
    FROM generate_series(1, 12000) AS n
"""
PAGE = "SELECT * FROM orders ORDER BY amount OFFSET 11990"
"""The last page of 7 MB of rows. The server's own `work_mem` is 4 MB."""
KEYS = "CREATE TABLE t AS SELECT n::bigint * 7919 % 50021 AS k FROM generate_series(1, 60000) AS n"
GROUPS = "SELECT count(*) FROM (SELECT k, count(*) FROM t GROUP BY k) AS s"


def sorts(server):
    server.sql(ORDERS, "VACUUM ANALYZE orders")
    (script := server.folder / "page.sql").write_text(PAGE)
    return ["-f", script, "-c", "4", "-R", "15"]


def groups(server):
    server.sql(KEYS, "VACUUM ANALYZE t")
    with (server.data / "postgresql.conf").open("a") as file:
        file.write("work_mem = 128kB\n")
    server.reload()
    (script := server.folder / "groups.sql").write_text(GROUPS)
    return ["-f", script, "-c", "2", "-R", "8"]


def pgbench(server):
    command = [server.programs / "pgbench", "-i", "-s", "4", server.dsn]
    subprocess.run(command, check=True, capture_output=True)
    return ["-c", "4"]


@contextlib.contextmanager
def loaded(command):
    with subprocess.Popen([*command, "-T", str(2 * LIMIT)], stdout=subprocess.DEVNULL) as load:
        try:
            yield
        finally:
            load.kill()


def latency(command):
    """Return pgbench's mean, in ms. At a fixed rate, that includes waiting for a free client."""
    done = subprocess.run(
        [*command, "-T", str(SECONDS)], check=True, capture_output=True, text=True
    )
    return float(re.search(r"latency average = (\S+)", done.stdout)[1])


def judged(server, command, script):
    """Return the 95% interval of the originals' latency over the script's, as pgbench has them."""
    psql = [server.programs / "psql", "-v", "ON_ERROR_STOP=1", "-d", server.dsn]
    times = np.zeros((PAIRS, 2))
    for pair in range(PAIRS):
        for tuned in (pair % 2, 1 - pair % 2):
            server.sql("ALTER SYSTEM RESET ALL")
            if tuned:
                subprocess.run(psql, input=script, text=True, check=True, capture_output=True)
            server.reload()
            times[pair, tuned] = latency([*command, f"--random-seed={pair}"])
    logs = np.log(times[:, 0] / times[:, 1])
    low, high = np.exp(stats.ttest_1samp(logs, 0).confidence_interval())
    before, after = np.median(times, axis=0)
    ratio = f"{np.exp(logs.mean()):.2f} ({low:.2f} to {high:.2f})"
    print(f"  pgbench: {before:.3g} ms before, {after:.3g} ms after, a gain of {ratio}")
    return low, high


def passes(load, seed, runs):
    with new_cluster(Service) as server:
        server.start()
        server.sql("CREATE EXTENSION pg_stat_statements")
        command = [server.programs / "pgbench", "-n", server.dsn, *load(server)]
        folder, began = (runs or server.folder) / load.__name__, time.monotonic()
        with loaded(command):
            result = abob_json(
                *("tune", "--adapter", "postgres", "--dsn", server.dsn, "--window", "2s"),
                # The rest of the five minutes is for starting and restoring.
                *("--duration", LIMIT - 10, "--seed", seed, "--run-dir", folder),
            )
        took, gain = time.monotonic() - began, result["gain"]
        changed = {k: v for k, v in result["best"].items() if v != result["baseline"][k]}
        print(f"{load.__name__}: {len(rounds_in(folder))} rounds in {took:.0f} s")
        print(f"  steps: {result['outcomes']}\n  changed: {changed}")
        if changed and gain:
            before, after = (result[f"{s}_metrics"]["latency_ms"] for s in ("baseline", "best"))
            ratio = f"{gain['ratio']:.2f} ({gain['low']:.2f} to {gain['high']:.2f})"
            print(
                f"  abob: {before:.3g} ms before, {after:.3g} ms after, {gain['verdict']}: {ratio}"
            )
        restored = not server.override_lines()
        script = abob("best", folder, "--format", "sql").stdout
        low, high = judged(server, command, script) if changed else (1, 1)
    if load is groups:
        return restored and len(changed) <= MOST_CHANGES and high >= 1
    if load is pgbench:
        return restored and high >= 1
    confirmed = bool(gain) and gain["verdict"] == "better" and took <= LIMIT
    return restored and confirmed and len(changed) <= MOST_CHANGES and low > 1


def main():
    loads = {load.__name__: load for load in (sorts, groups, pgbench)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--load", choices=loads, action="append")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--runs", type=Path, help="where to keep the run folders")
    args = parser.parse_args()
    failed = [name for name in args.load or loads if not passes(loads[name], args.seed, args.runs)]
    print(f"failed: {', '.join(failed)}" if failed else "passed")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
