"""Writes a run folder. One process at a time may."""

import contextlib
import fcntl
import itertools
import os
import sqlite3
import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Self

from abob_core.errors import AbobError
from abob_core.runlog.folders import can_create, state_folder, unique_name
from abob_core.runlog.schema import APPLICATION_ID, DATABASE, FORMAT, TABLES, encode, upgrade
from abob_core.space.space import Space
from abob_core.space.values import Labels

_LOCK = "writer.lock"
_DRAFT = f"{DATABASE}.new"


def new_run_dir(named: Path | None) -> Path:
    """Return the folder for a new run, having checked that it is free. Nothing is made."""
    folder = named or state_folder() / "runs" / unique_name()
    if os.path.exists(folder / DATABASE):
        raise AbobError(
            f"the run folder {folder} already exists; go on with `abob resume`, or name a new one"
        )
    if not can_create(folder):
        raise AbobError(f"cannot write the run folder {folder}; name a writable one with --run-dir")
    # A run that was killed as it began leaves only these.
    if folder.exists() and any(not n.startswith((_LOCK, _DRAFT)) for n in os.listdir(folder)):
        raise AbobError(f"the folder {folder} already exists and is not empty; name a new one")
    return folder


def is_running(folder: Path) -> bool:
    """Say whether a process has the run open for writing."""
    try:
        lock = os.open(folder / _LOCK, os.O_RDONLY | os.O_NOFOLLOW)
    except OSError:
        return False
    try:
        return not _take(lock, fcntl.LOCK_SH)
    finally:
        os.close(lock)


def _take(lock: int, how: int) -> bool:
    with contextlib.suppress(BlockingIOError):
        fcntl.flock(lock, how | fcntl.LOCK_NB)
        return True
    return False


class RunWriter:
    """Holds the folder's lock, and adds to its database."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._connection: sqlite3.Connection | None = None
        self.queue: list[tuple[str, Sequence[Any]]] = []
        """The statements for the next commit, each with its parameters."""
        self.facts: dict[str, Any] = {}
        """The rows of `facts` for the next commit."""
        with self._writing():
            folder.mkdir(parents=True, exist_ok=True)
            self._lock = os.open(folder / _LOCK, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o666)
        # `is_running` holds the lock for an instant.
        for wait in (0, 0.01, 0.05, 0.25):
            time.sleep(wait)
            if _take(self._lock, fcntl.LOCK_EX):
                return
        os.close(self._lock)
        raise AbobError(f"the run in {folder} is still going; stop it first")

    def create(self, facts: Mapping[str, Any], space: Space, clusters: Labels) -> None:
        """Write a new database. It appears whole or not at all."""
        new_run_dir(self.folder)
        draft = self.folder / _DRAFT
        with self._writing():
            try:
                draft.unlink(missing_ok=True)
                with contextlib.closing(sqlite3.connect(draft)) as connection:
                    connection.executescript(
                        f"PRAGMA journal_mode = MEMORY; PRAGMA application_id = {APPLICATION_ID};"
                        f"BEGIN; {TABLES} {upgrade(1)}"
                    )
                    arms = zip(itertools.count(), clusters.tolist(), map(encode, space))
                    connection.executemany("INSERT INTO arms VALUES (?, ?, ?)", arms)
                    _store(connection, facts)
                    connection.commit()
                    connection.execute("PRAGMA journal_mode = WAL")
                draft.rename(self.folder / DATABASE)
            finally:
                draft.unlink(missing_ok=True)

    def _connect(self) -> sqlite3.Connection:
        if self._connection is None:
            path = self.folder / DATABASE
            self._connection = sqlite3.connect(path, timeout=30, check_same_thread=False)
            if (version := self._connection.execute("PRAGMA user_version").fetchone()[0]) < FORMAT:
                self._connection.executescript(f"BEGIN; {upgrade(version)} COMMIT;")
        return self._connection

    def commit(self, sync: bool = False) -> None:
        """Write all that is queued, in one transaction.

        It survives any death of the process, and with `sync` that of the host too.
        """
        with self._writing():
            self._connect().execute(f"PRAGMA synchronous = {'FULL' if sync else 'NORMAL'}")
            with self._connect() as connection:
                for statement, group in itertools.groupby(self.queue, lambda pair: pair[0]):
                    connection.executemany(statement, (values for _, values in group))
                _store(connection, self.facts)
        self.queue, self.facts = [], {}

    def close(self) -> None:
        """Close the database and release the folder."""
        if self._connection is not None:
            self._connection.close()
        os.close(self._lock)

    @contextlib.contextmanager
    def closed_on_error(self) -> Iterator[Self]:
        """Release the folder if the block fails."""
        try:
            yield self
        except BaseException:
            self.close()
            raise

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except (OSError, sqlite3.Error) as error:
            cause = error.strerror if isinstance(error, OSError) else error
            with contextlib.suppress(OSError):
                if os.statvfs(self.folder).f_bavail < 16:
                    cause = "the disk is full"
            raise AbobError(
                f"cannot write the run log in {self.folder}: {cause}; the rounds written so far "
                "are intact, so mend that and try again"
            ) from error


def _store(connection: sqlite3.Connection, facts: Mapping[str, Any]) -> None:
    rows = [(name, encode(value)) for name, value in facts.items()]
    connection.executemany("REPLACE INTO facts VALUES (?, ?)", rows)
