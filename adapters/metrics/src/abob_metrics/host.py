"""This host's disk, network, CPU and memory, from its counters at both ends of a window."""

import math
import os
import time
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import psutil

from abob_core import Metric, NoMeasurement, SystemContext, option, unknown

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

        def rise(*names: str) -> float:
            if not all(name in before and name in after for name in names):
                return math.nan
            change = sum(after[name] - before[name] for name in names)
            # A total falls when a device goes away.
            return change if change >= 0 else math.nan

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
            "memory_percent": 100 * (1 - after["available"] / after["memory"]),
            "swap_bytes_per_s": rise("swapped") / elapsed,
        }

    def _counters(self) -> dict[str, float]:
        try:
            disk: Any = psutil.disk_io_counters()
            if self._disk:
                disk = psutil.disk_io_counters(perdisk=True)[self._disk]
            net: Any = psutil.net_io_counters()
            if self._interface:
                net = psutil.net_io_counters(pernic=True)[self._interface]
        except KeyError as error:
            raise NoMeasurement(f"the device {error} has gone") from None
        cpu = Counter(psutil.cpu_times()._asdict())
        # Linux counts a guest's time in `user` and `nice` as well.
        ticks = cpu.total() - cpu["guest"] - cpu["guest_nice"]
        memory, swap = psutil.virtual_memory(), psutil.swap_memory()
        return {
            **(disk._asdict() if disk else {}),
            **(net._asdict() if net else {}),
            "cpu": ticks,
            "busy": round(ticks - cpu["idle"] - cpu["iowait"], 4),
            "memory": memory.total,
            "available": memory.available,
            "swapped": swap.sin + swap.sout,
        }


def _check(kind: str, name: str | None, known: Mapping[str, object]) -> None:
    if name is not None and name not in known:
        raise unknown(kind, name, known)
