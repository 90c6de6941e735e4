"""An invented service with twenty knobs and an eventful few days, on a made-up clock."""

import calendar
import contextlib
import math
import time

import numpy as np
import pytest

from abob_core import Int, NoMeasurement, Space, SystemDown, resume, tune

MONDAY = calendar.timegm((2026, 3, 2, 0, 0, 0))
WORKERS, IDLE = "max_parallel_workers_per_gather", "net.ipv4.tcp_slow_start_after_idle"
INERT = """
autovacuum_vacuum_insert_scale_factor checkpoint_completion_target bgwriter_lru_multiplier
max_parallel_maintenance_workers effective_io_concurrency default_statistics_target commit_siblings
net.ipv4.tcp_notsent_lowat net.core.netdev_budget_usecs vm.dirty_background_ratio random_page_cost
net.netfilter.nf_conntrack_tcp_timeout_established vm.dirty_expire_centisecs wal_writer_delay
kernel.sched_cfs_bandwidth_slice_us min_parallel_table_scan_size vm.swappiness
"""


class Database:
    """Three days of a service with a daily load and two workloads, at 20 minutes a round.

    Tuesday has an incident from 10:00 to 13:00, and Wednesday is quiet from 02:00 to 04:00.
    """

    def __init__(self):
        self.now, self.config, self.rng = float(MONDAY), {}, np.random.default_rng(0)
        self.up_at = None

    def sleep(self, seconds):
        self.now += seconds

    def measure(self):
        self.sleep(1200)
        config, hour = self.config, (self.now - MONDAY) / 3600
        if self.up_at is None and hour > 6 and config["work_mem"] != 4:
            self.up_at = hour + 1.1
        if hour < (self.up_at or 0):
            raise SystemDown("the server does not answer")
        if 50 <= hour < 52:
            raise NoMeasurement("there were no transactions")
        reports = hour % 12 >= 8
        load = 1000 * 2 ** math.sin(2 * math.pi * (hour - 8) / 24)
        memory = 1 + 0.12 * math.log2(min(config["work_mem"], 128) / 4)
        workers = 1 + (0.15 if reports else -0.04) * (config[WORKERS] - 2)
        tps = load * memory * workers * (1.15 - 0.15 * config[IDLE]) * (0.4 if reports else 1)
        harm = 8 if 34 <= hour < 37 else 1
        exact = {"tps": tps / harm, "p99_ms": 10 * harm, "load": load}
        exact["reads"] = 0.95 if reports else 0.4
        return {name: value * self.rng.lognormal(0, 0.02) for name, value in exact.items()}


@contextlib.contextmanager
def clock_of(system):
    """Make the system's clock the process's, in UTC."""
    try:
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("TZ", "UTC")
            time.tzset()
            for name in ("monotonic", "time"):
                patch.setattr(time, name, lambda: system.now)
            patch.setattr(time, "sleep", system.sleep)
            yield
    finally:
        time.tzset()


def operated(folder):
    knobs = [Int(WORKERS, 0, 8), Int(IDLE, 0, 1), Int("work_mem", 1, 1024, log=True, unit="MB")]
    knobs += [Int(name, 1, 100) for name in INERT.split()]
    baseline = {knob.name: 50 for knob in knobs} | {WORKERS: 2, IDLE: 1, "work_mem": 4}
    system = Database()
    calls = {"apply": system.config.update, "measure": system.measure}
    job = {"metric": "tps", "guards": ["p99_ms < 20"], "context": ["load", "reads"], "seed": 0}
    job |= {"hours": ["00:00-21:00"], "algo": "auto", "baseline": baseline, "run_dir": folder}
    with clock_of(system):
        tune(Space(knobs), **calls, **job, steps=165, confirm=4)
        system.sleep(5 * 3600)
        resume(folder, **calls, steps=35)
