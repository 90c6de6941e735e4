"""This host's disk, network, CPU and memory, from its counters at both ends of a window."""

import contextlib
import logging
import math
import mmap
import os
import time
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil

from abob_core import Metric, NoMeasurement, SystemContext, option, unknown
from abob_metrics.devices import is_own_disk, is_own_interface, is_uncounted

_VMSTAT = Path("/proc/vmstat")
_METRICS = (
    Metric("disk_bytes_per_s", "B/s"),
    Metric("disk_read_bytes_per_s", "B/s"),
    Metric("disk_write_bytes_per_s", "B/s"),
    Metric("disk_iops", "/s"),
    Metric("disk_latency_ms", "ms", "minimize"),
    Metric("net_bytes_per_s", "B/s"),
    Metric("net_sent_bytes_per_s", "B/s"),
    Metric("net_recv_bytes_per_s", "B/s"),
    Metric("net_drops_per_s", "/s", "minimize"),
    Metric("cpu_percent", "%", "minimize"),
    Metric("memory_percent", "%", "minimize"),
    Metric("swap_bytes_per_s", "B/s", "minimize"),
)


@dataclass(frozen=True)
class HostOptions:
    """The `[psutil]` table."""

    disk: str | None = option(None, metavar="NAME", help="Count one disk. Default: all of them.")
    interface: str | None = option(
        None, metavar="NAME", help="Count one network interface. Default: all of them."
    )


class Host:
    """Watches, and adds no load of its own."""

    def __init__(self, context: SystemContext) -> None:
        options: HostOptions = context.options
        self._disk, self._interface = options.disk, options.interface
        self._warned: set[str] = set()
        if self._disk and os.path.isabs(self._disk):
            self._disk = os.path.basename(os.path.realpath(self._disk))
        _check("disk", self._disk, psutil.disk_io_counters(perdisk=True))
        _check("interface", self._interface, psutil.net_io_counters(pernic=True))

    def metrics(self) -> Sequence[Metric]:
        """Return the rates, disk throughput first."""
        return _METRICS

    def measure(self, window: float) -> Mapping[str, float]:
        """Wait for the window, and divide by the time that really passed."""
        began, before = time.monotonic(), self._counters()
        time.sleep(window)
        elapsed, after = time.monotonic() - began, self._counters()
        # A device that came or went has no rise: its counters run from its own beginning.
        both = [(before[device], after[device]) for device in before.keys() & after.keys()]

        def rise(*names: str) -> float:
            pairs = [(old[n], new[n]) for old, new in both for n in names if n in old and n in new]
            change = sum(new - old for old, new in pairs)
            return change if pairs and change >= 0 else math.nan

        host = after["host", ""]
        requests, ticks = rise("read_count", "write_count"), rise("cpu") or math.nan
        return {
            "disk_bytes_per_s": rise("read_bytes", "write_bytes") / elapsed,
            "disk_read_bytes_per_s": rise("read_bytes") / elapsed,
            "disk_write_bytes_per_s": rise("write_bytes") / elapsed,
            "disk_iops": requests / elapsed,
            "disk_latency_ms": rise("read_time", "write_time") / (requests or math.nan),
            "net_bytes_per_s": rise("bytes_sent", "bytes_recv") / elapsed,
            "net_sent_bytes_per_s": rise("bytes_sent") / elapsed,
            "net_recv_bytes_per_s": rise("bytes_recv") / elapsed,
            "net_drops_per_s": rise("dropin", "dropout") / elapsed,
            "cpu_percent": min(100 * rise("busy") / ticks, 100.0),
            "memory_percent": 100 * (1 - host["available"] / host["memory"]),
            "swap_bytes_per_s": rise("swapped") / elapsed,
        }

    def _counters(self) -> dict[tuple[str, str], Mapping[str, float]]:
        """Return the counters of each device, by its kind and name, and those of the host."""
        disks = _chosen(psutil.disk_io_counters(perdisk=True), self._disk, is_own_disk)
        interfaces = _chosen(psutil.net_io_counters(pernic=True), self._interface, is_own_interface)
        cpu = Counter(psutil.cpu_times()._asdict())
        # Linux counts a guest's time in `user` and `nice` as well.
        ticks = cpu.total() - cpu["guest"] - cpu["guest_nice"]
        memory = psutil.virtual_memory()
        return {
            **{("disk", name): disks[name] for name in disks if self._is_counted(name)},
            **{("interface", name): counters for name, counters in interfaces.items()},
            ("host", ""): {
                "cpu": ticks,
                "busy": round(ticks - cpu["idle"] - cpu["iowait"], 4),
                "memory": memory.total,
                "available": memory.available,
                "swapped": _swapped(),
            },
        }

    def _is_counted(self, disk: str) -> bool:
        if (uncounted := is_uncounted(disk)) and disk not in self._warned:
            self._warned.add(disk)
            logging.getLogger("abob").warning("%s is not counted: its queue/iostats is 0", disk)
        return not uncounted


def _chosen(
    devices: Mapping[str, Any], named: str | None, by_default: Callable[[str], bool]
) -> dict[str, Mapping[str, float]]:
    if named and named not in devices:
        raise NoMeasurement(f"the device {named!r} has gone")
    return {
        name: devices[name]._asdict()
        for name in ([named] if named else filter(by_default, devices))
    }


def _swapped() -> int:
    # On Linux, psutil takes every page for 4 KiB, where many ARM and POWER hosts have 64.
    with contextlib.suppress(OSError, KeyError):
        pages = dict(map(str.split, _VMSTAT.read_text().splitlines()))
        return (int(pages["pswpin"]) + int(pages["pswpout"])) * mmap.PAGESIZE
    swap = psutil.swap_memory()
    return swap.sin + swap.sout


def _check(kind: str, name: str | None, known: Mapping[str, object]) -> None:
    if name is not None and name not in known:
        raise unknown(kind, name, known)
