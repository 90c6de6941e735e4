"""One lock file for each knob, shared by all of the host's users.

The kernel drops a lock when its last holder dies. The file stays, and names the journal that
the dead tuner left and the commands that it had under way, so that the next finds them whatever
its own state folder is.
"""

import contextlib
import fcntl
import json
import os
import time
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, Self

import psutil

from abob_core.errors import AbobError
from abob_core.plugin import offspring
from abob_core.plugin.shell import LEDGER

_RESTORE_WAIT = 30.0
"""Seconds to wait for a watchdog that holds the lock of a dead tuner."""


class Locks:
    """The knobs that this process holds. While it is entered, it is the ledger of commands."""

    def __init__(self, descriptors: Mapping[str, int] | None = None) -> None:
        self.descriptors = dict(descriptors or {})

    def __enter__(self) -> Self:
        self._outer = LEDGER.set(self)
        return self

    def __exit__(self, *_: object) -> None:
        LEDGER.reset(self._outer)
        for key, descriptor in self.descriptors.items():
            if not os.path.lexists(_note(descriptor).get("journal", "")):
                with contextlib.suppress(OSError):
                    _path(key).unlink()
            os.close(descriptor)
        self.descriptors.clear()

    def take(self, names: Mapping[str, str]) -> None:
        """Hold these knobs, given by key, or say who does."""
        for key in sorted(names.keys() - self.descriptors.keys()):
            try:
                descriptor = self.descriptors[key] = _take(_path(key), names[key])
                _annotate(descriptor, pid=os.getpid(), pid_namespace=_pid_namespace())
            except OSError as error:
                raise AbobError(
                    f"cannot lock {names[key]} with {_path(key)}: {error.strerror}"
                ) from error

    def outlive_tuner(self) -> None:
        """Say that the knobs are held only until they are restored, which is worth waiting for."""
        for descriptor in self.descriptors.values():
            _annotate(descriptor, pid=None)

    def journals(self) -> set[Path]:
        """Return the journals that earlier holders named."""
        notes = map(_note, self.descriptors.values())
        return {Path(note["journal"]) for note in notes if "journal" in note}

    def name_journal(self, journal: Path) -> None:
        """Leave word for whoever holds the knobs next."""
        for descriptor in self.descriptors.values():
            _annotate(descriptor, journal=str(journal))

    def note_command(self, mark: int, *, unfinished: bool) -> None:
        """Leave word of a command that may yet write the knobs, or take it back."""
        for descriptor in self.descriptors.values():
            others = _commands(descriptor) - {mark}
            _annotate(descriptor, commands=[*others, mark] if unfinished else [*others])

    def end_commands(self) -> str | None:
        """End what is left of any holder's unfinished commands. If some of it stays, say so."""
        left = []
        for mark in set().union(*map(_commands, self.descriptors.values())):
            left += (survivors := offspring.end(mark))
            self.note_command(mark, unfinished=bool(survivors))
        if left:
            return f"process {left[0]}, of an unfinished command, cannot be ended and may yet write"
        return None


def in_use(keys: Iterable[str]) -> bool:
    """Say whether a living tuner holds any of these knobs."""
    for key in keys:
        with contextlib.suppress(OSError):
            descriptor = os.open(_path(key), os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK)
            tuner = _living_tuner(descriptor)
            os.close(descriptor)
            if tuner:
                return True
    return False


def _path(key: str) -> Path:
    folder = "/run/lock" if os.access("/run/lock", os.W_OK) else "/tmp"
    return Path(folder, f"abob-{key}.lock")


def _take(path: Path, name: str) -> int:
    deadline = time.monotonic() + _RESTORE_WAIT
    while True:
        descriptor = _open(path)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            # The last holder may have deleted the file that we opened.
            if os.path.samestat(os.fstat(descriptor), path.lstat()):
                return descriptor
        except (BlockingIOError, FileNotFoundError):
            pass
        tuner = _living_tuner(descriptor)
        os.close(descriptor)
        if tuner:
            raise AbobError(f"another tuner ({tuner}) holds {name}; stop it first")
        if time.monotonic() > deadline:
            raise AbobError(
                f"another tuner or its watchdog holds {name}; `fuser {path}` names the process"
            )
        time.sleep(0.05)


def _open(path: Path) -> int:
    flags = os.O_NOFOLLOW | os.O_NONBLOCK
    while True:
        with contextlib.suppress(FileExistsError):
            descriptor = os.open(path, flags | os.O_RDWR | os.O_CREAT | os.O_EXCL)
            os.fchmod(descriptor, 0o644)
            return descriptor
        with contextlib.suppress(FileNotFoundError):
            status = path.lstat()
            mine = status.st_uid == os.geteuid() and status.st_nlink == 1
            return os.open(path, flags | (os.O_RDWR if mine else os.O_RDONLY))


def _note(descriptor: int) -> dict[str, Any]:
    try:
        return dict(json.loads(os.pread(descriptor, 8192, 0)))
    except (OSError, ValueError, TypeError):
        return {}


def _annotate(descriptor: int, **facts: object) -> None:
    text = json.dumps({**_note(descriptor), **facts}).encode()
    # Another user's file can be locked but not written, and the lock alone excludes.
    with contextlib.suppress(OSError):
        os.pwrite(descriptor, text.ljust(os.fstat(descriptor).st_size), 0)


def _commands(descriptor: int) -> set[int]:
    # Another user must not get to choose which of our processes are killed.
    mine = os.fstat(descriptor).st_uid == os.geteuid()
    return set(_note(descriptor).get("commands", [])) if mine else set()


def _living_tuner(descriptor: int) -> str | None:
    """Name the tuner that holds the lock, given a descriptor that is about to be closed."""
    # Process ids are reused, so one counts only for as long as the kernel keeps the lock.
    with contextlib.suppress(BlockingIOError):
        fcntl.flock(descriptor, fcntl.LOCK_SH | fcntl.LOCK_NB)
        return None
    note, ours = _note(descriptor), _pid_namespace()
    if (pid := note.get("pid")) and note.get("pid_namespace", ours) != ours:
        return f"process {pid} of another PID namespace"
    return f"process {pid}" if _alive(pid) else None


def _pid_namespace() -> str:
    try:
        return os.readlink("/proc/self/ns/pid")
    except OSError:
        return ""


def _alive(pid: object) -> bool:
    try:
        return isinstance(pid, int) and psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except (psutil.Error, ValueError):
        return False
