import math
import os
import socket
import time
import types

import psutil
import pytest

from abob_core import AbobError, SystemContext
from abob_core.testing import RewardSourceSuite
from abob_metrics import host
from harness import abob_json, require

MIB = 2**20


@pytest.fixture
def measure(monkeypatch):
    """Measure real counters over `work`, which the clock says took two seconds."""

    def run(work, **options):
        ticks = iter([0.0, 2.0])
        clock = types.SimpleNamespace(sleep=lambda _: work(), monotonic=lambda: next(ticks))
        monkeypatch.setattr(host, "time", clock)
        return host.Host(SystemContext(options=host.HostOptions(**options))).measure(1.0)

    return run


def test_traffic_on_an_interface_is_divided_by_the_time_that_passed(measure):
    def traffic():
        with socket.socket(type=socket.SOCK_DGRAM) as line:
            line.bind(("127.0.0.1", 0))
            for _ in range(1024):
                line.sendto(bytes(1024), line.getsockname())
                line.recv(1024)

    before = psutil.net_io_counters(pernic=True)["lo"].bytes_sent
    found = measure(traffic, interface="lo")
    at_most = psutil.net_io_counters(pernic=True)["lo"].bytes_sent - before
    assert MIB / 2 <= found["net_sent_bytes_per_s"] <= at_most / 2
    assert found["net_bytes_per_s"] == found["net_sent_bytes_per_s"] + found["net_recv_bytes_per_s"]


def test_synced_writes_show_as_disk_traffic(measure, tmp_path):
    def write():
        with open(tmp_path / "file", "wb", buffering=0) as file:
            file.write(os.urandom(2 * MIB))
            os.fsync(file.fileno())

    before = psutil.disk_io_counters()
    write()
    on_a_disk = before and psutil.disk_io_counters().write_bytes - before.write_bytes >= 2 * MIB
    require(on_a_disk, "needs a temporary folder on a disk")
    found = measure(write)
    assert found["disk_write_bytes_per_s"] >= MIB
    assert found["disk_iops"] > 0
    assert found["disk_latency_ms"] >= 0


def test_work_shows_as_cpu_use(measure):
    def spin():
        until = time.process_time() + 0.1
        while time.process_time() < until:
            pass

    found = measure(spin)
    assert 0 < found["cpu_percent"] <= 100
    assert found["memory_percent"] == pytest.approx(psutil.virtual_memory().percent, abs=20)


def test_a_disk_with_no_requests_has_no_latency_rather_than_zero(measure, monkeypatch):
    frozen = psutil.disk_io_counters()
    monkeypatch.setattr(psutil, "disk_io_counters", lambda perdisk=False: frozen)
    assert math.isnan(measure(lambda: None)["disk_latency_ms"])


def test_an_unknown_device_gets_the_nearest_name(measure):
    with pytest.raises(AbobError, match=r"unknown interface 'lo0'\. Did you mean 'lo'"):
        measure(lambda: None, interface="lo0")
    with pytest.raises(AbobError, match="unknown disk 'absent'"):
        measure(lambda: None, disk="/dev/absent")


def test_it_measures_any_adapter_and_knows_which_way_is_better(tmp_path):
    adapter = "--adapter", "command", "--get-cmd", "echo 1", "--set-cmd", "true", "--knob", "n=1,2"
    source = "--reward", "psutil", "--metric", "memory_percent", "--window", "50ms"
    found = abob_json("tune", *adapter, *source, "--dry-run", cwd=tmp_path)
    assert found["direction"] == "minimize"
    assert 0 < found["metrics"]["memory_percent"] < 100


class TestConformance(RewardSourceSuite):
    name = "psutil"
