"""Marks all the processes that a command starts, so that they can be found and ended.

A process can leave its group, its session and its parent, and clear its environment, but its
resource limits go with it. Linux has ignored the one on file locks since 2.4.25, so a random
value of that is the mark. Unlike a supervising process, it needs no survivor of a `kill -9`.

This file is also run as a script, with a mark to end, so it imports nothing of abob's.
"""

import contextlib
import os
import re
import resource
import secrets
import sys
import threading
import time
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import psutil

_RLIMIT_LOCKS = 10
_SOFT_LIMIT = re.compile(rb"^Max file locks +([0-9]+)", re.MULTILINE)
_PATIENCE = 10.0
"""Seconds to wait for a process that is stuck in the kernel, or that is another user's."""
_marking = threading.Lock()


def new_mark() -> int | None:
    """Return a mark that no other command has, or None where processes cannot be marked."""
    with contextlib.suppress(OSError):
        # The /proc of another PID namespace would name the wrong processes.
        ours = sys.platform == "linux" and os.readlink("/proc/self") == str(os.getpid())
        if ours and resource.getrlimit(_RLIMIT_LOCKS)[1] == resource.RLIM_INFINITY:
            return sys.maxsize - secrets.randbelow(sys.maxsize // 2)
    return None


@contextlib.contextmanager
def marking(mark: int | None) -> Iterator[None]:
    """Mark the processes that are started in this block, which must be brief."""
    if mark is None:
        yield
        return
    with _marking:
        usual = resource.getrlimit(_RLIMIT_LOCKS)
        try:
            resource.setrlimit(_RLIMIT_LOCKS, (mark, usual[1]))
            yield
        finally:
            resource.setrlimit(_RLIMIT_LOCKS, usual)


def end(mark: int) -> list[int]:
    """Kill the marked processes and their descendants, and wait. Return the ids of any left."""
    deadline = time.monotonic() + _PATIENCE
    known: set[psutil.Process] = set()
    while True:
        # All are stopped before any is killed, or a shell would go on to its next step.
        while fresh := _family(mark, known) - known:
            known |= fresh
            for process in fresh:
                with contextlib.suppress(psutil.Error):
                    process.suspend()
            if time.monotonic() > deadline:
                break
        known = set(filter(_at_work, known))
        for process in known:
            with contextlib.suppress(psutil.Error):
                process.kill()
        if not known or time.monotonic() > deadline:
            return sorted(process.pid for process in known)
        time.sleep(0.01)


def _family(mark: int, known: set[psutil.Process]) -> set[psutil.Process]:
    found, children = [], defaultdict(list)
    for pid in set(psutil.pids()) - {os.getpid()}:
        with contextlib.suppress(psutil.Error, OSError):
            process = psutil.Process(pid)
            children[process.ppid()].append(process)
            limit = _SOFT_LIMIT.search(Path(f"/proc/{pid}/limits").read_bytes())
            if process in known or (limit and int(limit[1]) == mark):
                found.append(process)
    # Descendants count too, since su and sudo may reset the limits.
    for process in found:
        found += children.pop(process.pid, [])
    return set(filter(_at_work, found))


def _at_work(process: psutil.Process) -> bool:
    try:
        # A process reads as a zombie as soon as its first thread has ended.
        ended = process.status() == psutil.STATUS_ZOMBIE and process.num_threads() <= 1
        return process.is_running() and not ended
    except psutil.Error:
        return False


if __name__ == "__main__":
    end(int(sys.argv[1]))
