"""A scratch file that has no name, so that not even `kill -9` leaves it behind."""

import fcntl
import logging
import mmap
import os
import shutil
import tempfile
from pathlib import Path
from typing import IO

import psutil

from abob_core import AbobError
from abob_storage.workloads import KIB, MIB

_IN_MEMORY = {"tmpfs", "ramfs", "devtmpfs"}
_HEADROOM = 64 * MIB
"""Left free for everyone else."""
_BLOCK = 4 * MIB
_log = logging.getLogger("abob")


def choose_folder(named: Path | None, size: int) -> Path:
    """Return the named folder, or else one on a real disk, if `size` bytes fit there."""
    if named is not None:
        if problem := _problem(named, size):
            raise AbobError(f"{named} {problem}; name another with --path")
        return named
    usual = [Path("/var/tmp"), Path(os.path.expanduser("~")), Path(tempfile.gettempdir()), Path()]
    problems = {
        folder: _problem(folder, size) or ("is in memory" if _in_memory(folder) else "")
        for folder in usual
    }
    for folder, problem in problems.items():
        if not problem:
            return folder
    reasons = ", ".join(f"{folder} {problem}" for folder, problem in problems.items())
    raise AbobError(f"found no disk for the scratch file ({reasons}); name a folder with --path")


def _problem(folder: Path, size: int) -> str:
    if not os.path.isdir(folder):
        return "is not a folder" if os.path.exists(folder) else "does not exist"
    if not os.access(folder, os.W_OK | os.X_OK):
        return "is read-only, or not writable by you"
    if (free := shutil.disk_usage(folder).free) < size + _HEADROOM:
        return (
            f"is too full: {free // MIB} MiB of space are free, and a --size-mb of {size // MIB} "
            f"needs {(size + _HEADROOM) // MIB}"
        )
    return ""


def _in_memory(folder: Path) -> bool:
    real = folder.resolve()
    above = [m for m in psutil.disk_partitions(all=True) if real.is_relative_to(m.mountpoint)]
    # Of two mounts at one place, the later hides the earlier.
    top = max(reversed(above), key=lambda mount: len(mount.mountpoint), default=None)
    return top is not None and top.fstype in _IN_MEMORY


def create(folder: Path, size: int) -> IO[bytes]:
    """Return an open file of `size` bytes, all really written, that bypasses the page cache."""
    file = None
    try:
        file = tempfile.TemporaryFile(buffering=0, prefix="abob-", dir=folder)  # noqa: SIM115
        if _in_memory(folder):
            _log.warning("%s is in memory, so these figures say nothing about a disk", folder)
        with mmap.mmap(-1, _BLOCK) as block:
            block.write(os.urandom(_BLOCK))
            if not _go_direct(file.fileno(), block):
                _log.warning("%s allows no direct I/O, so reads will come from the cache", folder)
            for offset in range(0, size, _BLOCK):
                # No two pages alike, in case the storage deduplicates.
                for page in range(0, _BLOCK, 4 * KIB):
                    block[page : page + 8] = offset.to_bytes(8)
                if os.pwrite(file.fileno(), block, offset) < _BLOCK:
                    raise OSError(0, "the disk is full")
        os.fsync(file.fileno())
    except BaseException as error:
        if file is not None:
            file.close()
        if isinstance(error, OSError):
            raise AbobError(
                f"cannot write the scratch file in {folder}: {error.strerror}; "
                "name another folder with --path"
            ) from error
        raise
    return file


def _go_direct(descriptor: int, aligned: mmap.mmap) -> bool:
    flags = fcntl.fcntl(descriptor, fcntl.F_GETFL)
    try:
        if hasattr(fcntl, "F_NOCACHE"):
            fcntl.fcntl(descriptor, fcntl.F_NOCACHE, 1)
        else:
            fcntl.fcntl(descriptor, fcntl.F_SETFL, flags | os.O_DIRECT)
        # Some file systems take the flag, and then refuse the smallest chunk.
        with memoryview(aligned)[: 4 * KIB] as smallest:
            os.pwrite(descriptor, smallest, 0)
    except (OSError, AttributeError):
        fcntl.fcntl(descriptor, fcntl.F_SETFL, flags)
        return False
    return True
