"""Opens a run's database for reading, even on a disk that is read-only or full."""

import contextlib
import os
import sqlite3
from collections.abc import Iterator
from pathlib import Path

from abob_core.errors import AbobError
from abob_core.runlog.schema import DATABASE, Damaged, reading

_WAL, _INDEX = f"{DATABASE}-wal", f"{DATABASE}-shm"
_LOCK_WAIT = 30.0
_CANNOT_SHARE = (
    sqlite3.SQLITE_CANTOPEN,
    sqlite3.SQLITE_READONLY,
    sqlite3.SQLITE_READONLY_DIRECTORY,
    sqlite3.SQLITE_IOERR_SHMOPEN,
    sqlite3.SQLITE_IOERR_SHMSIZE,
)
"""How SQLite fails when it cannot make the files through which readers and a writer meet."""


def open_snapshot(folder: Path) -> sqlite3.Connection:
    """Return a read-only connection, in a transaction that sees all rounds committed so far."""
    _require_access(folder)
    with reading(folder):
        try:
            return _begin(folder, "mode=ro")
        except sqlite3.Error as error:
            if error.sqlite_errorcode not in _CANNOT_SHARE:
                raise
        # A writer would have made those files, so there is none, and no lock is needed.
        if not (folder / _WAL).exists():
            return _begin(folder, "immutable=1")
        # `immutable` would skip the rounds in the WAL. An exclusive connection indexes them in
        # its own memory, and this VFS grants the lock that a read-only file could not get.
        return _begin(folder, "mode=ro&vfs=unix-none", locking="EXCLUSIVE")


@contextlib.contextmanager
def failing_disk_named(folder: Path) -> Iterator[None]:
    """Blame the disk where it is at fault: SQLite reports a read that fails as corruption."""
    try:
        yield
    except Damaged:
        for path in (folder / DATABASE, folder / _WAL):
            try:
                with contextlib.suppress(FileNotFoundError), path.open("rb") as file:
                    while file.read(2**20):
                        pass
            except OSError as error:
                raise AbobError(f"cannot read {path}: {error.strerror}") from error
        raise


def _require_access(folder: Path) -> None:
    database = folder / DATABASE
    try:
        # Not opened: closing any handle on it would drop this process's SQLite locks.
        database.stat()
    except (FileNotFoundError, NotADirectoryError):
        raise AbobError(f"{folder} is not a run folder: it holds no {DATABASE}") from None
    except OSError as error:
        raise AbobError(f"cannot read {database}: {error.strerror}") from error
    for path in (database, folder / _WAL, folder / _INDEX):
        # The last two come and go with the writer.
        if path.exists() and not os.access(path, os.R_OK) and path.exists():
            raise AbobError(f"cannot read {path}: permission denied")


def _begin(folder: Path, parameters: str, locking: str = "NORMAL") -> sqlite3.Connection:
    address = f"{(folder / DATABASE).as_uri()}?{parameters}"
    connection = sqlite3.connect(address, timeout=_LOCK_WAIT, isolation_level=None, uri=True)
    try:
        connection.execute(f"PRAGMA locking_mode = {locking}")
        connection.execute("PRAGMA temp_store = MEMORY")
        connection.execute("BEGIN")
        # SQLite opens the WAL, and fixes what the transaction sees, only at the first read.
        connection.execute("PRAGMA schema_version")
    except sqlite3.Error:
        connection.close()
        raise
    return connection
