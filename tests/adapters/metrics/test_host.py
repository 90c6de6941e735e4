import json
import math
import os
import socket
import subprocess
import sys
import time
import types
from pathlib import Path

import psutil
import pytest

from abob_core import AbobError, SystemContext
from abob_core.testing import RewardSourceSuite
from abob_metrics import devices, host
from harness import abob_json, require, require_root
from namespaces import network_namespace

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
    frozen = psutil.disk_io_counters(perdisk=True)
    monkeypatch.setattr(psutil, "disk_io_counters", lambda perdisk: frozen)
    assert math.isnan(measure(lambda: None)["disk_latency_ms"])


@pytest.fixture
def loop(tmp_path):
    """The name of a loop device, on a file of a disk."""
    require_root("losetup")
    (tmp_path / "image").write_bytes(bytes(MIB))
    require(os.major((tmp_path / "image").stat().st_dev), "needs a temporary folder on a disk")
    device = subprocess.check_output(["losetup", "-f", "--show", tmp_path / "image"], text=True)
    yield Path(device.strip()).name
    subprocess.run(["losetup", "-d", device.strip()], check=True)


def test_a_disk_on_top_of_another_is_counted_only_when_named(measure, loop, monkeypatch):
    def write():
        with open(f"/dev/{loop}", "wb", buffering=0) as device:
            device.write(bytes(MIB))
            os.fsync(device.fileno())

    assert measure(write, disk=loop)["disk_write_bytes_per_s"] == MIB / 2
    # The other disks are busy with other work, so the sum is taken over this one alone.
    counters = psutil.disk_io_counters
    monkeypatch.setattr(psutil, "disk_io_counters", lambda **how: {loop: counters(**how)[loop]})
    assert math.isnan(measure(write)["disk_write_bytes_per_s"])


def test_a_disk_whose_requests_are_not_counted_has_no_rate_rather_than_zero(measure, loop, caplog):
    switch = Path(f"/sys/block/{loop}/queue/iostats")
    original = switch.read_text()
    switch.write_text("0")
    try:
        found = measure(Path(f"/dev/{loop}").read_bytes, disk=loop)
    finally:
        switch.write_text(original)
    assert math.isnan(found["disk_bytes_per_s"])
    assert caplog.text.count(f"{loop} is not counted") == 1


def test_partitions_arrays_and_disks_in_memory_are_left_out_of_the_sum(tmp_path, monkeypatch):
    monkeypatch.setattr(devices, "_BLOCK", tmp_path)
    paths = "sda/slaves", "sda1/partition", "md0/slaves/sda1", "dm-0/slaves/md0", "zram0/slaves"
    for path in paths:
        (tmp_path / path).mkdir(parents=True)
    assert list(filter(devices.is_own_disk, os.listdir(tmp_path))) == ["sda"]


IN_A_NAMESPACE = """
import json, socket, subprocess, sys, types
from abob_core import SystemContext
from abob_metrics import host

def send(interface, frames):
    with socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as line:
        line.bind((interface, 0))
        for _ in range(frames):
            line.send(bytes.fromhex("020000000001 020000000002 88b5") + bytes(986))

def work(_):
    send("bridge", 100)
    subprocess.run("ip link del gone".split(), check=True)

send("gone", 50)
host.time = types.SimpleNamespace(sleep=work, monotonic=iter([0, 1]).__next__)
print(json.dumps(host.Host(SystemContext(options=host.HostOptions())).measure(1)))
"""


def test_a_bridge_adds_no_bytes_and_an_interface_that_goes_takes_none_away():
    set_up = """
        mount -t sysfs sysfs /sys; sysctl -qw net.ipv6.conf.default.disable_ipv6=1 || true
        ip link add bridge type bridge mcast_snooping 0
        ip link add port master bridge type veth peer name far
        ip link add gone type veth peer name gone-too
        for name in far port bridge gone-too gone; do ip link set $name up; done
        until ip -d link show port | grep -q 'state forwarding' &&
            ip link show bridge | grep -q 'state UP'; do sleep 0.05; done
        exec "$0" -c "$1"
    """
    with network_namespace() as namespace:
        said = namespace.run("unshare", "-m", "sh", "-ec", set_up, sys.executable, IN_A_NAMESPACE)
    assert json.loads(said)["net_sent_bytes_per_s"] == 100 * 1000


def test_swapped_pages_are_of_the_hosts_own_size(measure, tmp_path, monkeypatch):
    vmstat = tmp_path / "vmstat"
    vmstat.write_text("pgpgin 9\npswpin 1\npswpout 2\n")
    monkeypatch.setattr(host, "_VMSTAT", vmstat)
    monkeypatch.setattr(host, "mmap", types.SimpleNamespace(PAGESIZE=2**16))
    found = measure(lambda: vmstat.write_text("pgpgin 99\npswpin 9\npswpout 26\n"))
    assert found["swap_bytes_per_s"] == MIB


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
