"""Which devices to add up, so that no byte is counted twice. Without sysfs, that is all of them."""

import contextlib
import os
from pathlib import Path

_BLOCK, _NET = Path("/sys/class/block"), Path("/sys/class/net")


def is_own_disk(name: str) -> bool:
    """Say whether it is a whole disk, and not in memory or on top of another."""
    folder = _disk(name)
    if name.startswith(("ram", "zram")) or (folder / "partition").exists():
        return False
    with contextlib.suppress(OSError):
        backing = os.stat(os.fsdecode((folder / "loop/backing_file").read_bytes().rstrip(b"\n")))
        return not os.major(backing.st_rdev or backing.st_dev)
    return not any(folder.glob("slaves/*"))


def is_own_interface(name: str) -> bool:
    """Say whether it is not on top of another, as a bond, a bridge or a VLAN is."""
    return not any((_NET / name).glob("lower_*"))


def is_uncounted(name: str) -> bool:
    """Say whether the kernel has been told to keep no count of a disk's requests."""
    folder = _disk(name)
    if (folder / "partition").exists():
        folder = folder.resolve().parent
    with contextlib.suppress(OSError):
        # A device with no request queue may count whatever the switch says.
        return (folder / "mq").exists() and (folder / "queue/iostats").read_text().strip() == "0"
    return False


def _disk(name: str) -> Path:
    return _BLOCK / name.replace("/", "!")
