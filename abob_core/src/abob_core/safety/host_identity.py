"""Names this host, this boot and this network namespace."""

import hashlib
import os
import socket
from dataclasses import dataclass
from pathlib import Path

import psutil

_SO_NETNS_COOKIE = 71


@dataclass(frozen=True)
class HostIdentity:
    """Where a process runs."""

    host: str
    machine: str
    boot: str
    namespace: str

    def same_host(self, other: "HostIdentity") -> bool:
        """Allow for a host that was renamed while it was up."""
        return self.boot == other.boot or (self.host, self.machine) == (other.host, other.machine)


def here() -> HostIdentity:
    """Return where this process runs."""
    # machine-id(5) asks that the id itself is not passed on.
    machine = hashlib.sha256(b"abob" + _read("/etc/machine-id").encode()).hexdigest()[:16]
    boot = _read("/proc/sys/kernel/random/boot_id") or str(round(psutil.boot_time()))
    return HostIdentity(socket.gethostname(), machine, boot, _namespace())


def _read(path: str) -> str:
    try:
        return Path(path).read_text().strip()
    except OSError:
        return ""


def _namespace() -> str:
    try:
        link = os.readlink("/proc/thread-self/ns/net")
    except OSError:
        return ""
    # A new namespace may get the inode of a deleted one. Cookies (Linux 5.14) are never reused.
    try:
        with socket.socket(socket.AF_UNIX) as probe:
            return f"{link}#{probe.getsockopt(socket.SOL_SOCKET, _SO_NETNS_COOKIE, 8).hex()}"
    except OSError:
        return link
