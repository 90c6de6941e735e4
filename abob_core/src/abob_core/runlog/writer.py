"""Writes a run folder. One process at a time may."""

import contextlib
import fcntl
import os
import sqlite3
import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from abob_core.errors import AbobError
from abob_core.runlog.folders import can_create, state_folder, unique_name
from abob_core.runlog.schema import (
    APPLICATION_ID,
    DATABASE,
    FORMAT,
    TABLES,
    InForce,
    encode,
    upgrade,
)
from abob_core.space.datatypes import Labels
from abob_core.space.space import Space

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
        self._rounds: list[Sequence[Any]] = []
        self._events: list[Sequence[Any]] = []
        self._arms: list[Sequence[Any]] = []
        self._facts: dict[str, Any] = {}
        self._changes: list[tuple[str, Sequence[Any]]] = []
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
                    arms = zip(
                        range(len(space)), clusters.tolist(), map(encode, space), strict=True
                    )
                    connection.executemany("INSERT INTO arms VALUES (?, ?, ?)", arms)
                    _store(connection, facts)
                    connection.commit()
                    connection.execute("PRAGMA journal_mode = WAL")
                draft.rename(self.folder / DATABASE)
            finally:
                draft.unlink(missing_ok=True)

    def add_round(self, row: Sequence[Any]) -> int:
        """Queue a row of `rounds`. Return how many are queued."""
        self._rounds.append(row)
        return len(self._rounds)

    def set_finding(self, round_id: int, finding: str | None) -> None:
        """Queue the finding of a round that is already in the log, or in the queue."""
        self._changes.append(("UPDATE rounds SET finding = ? WHERE id = ?", [finding, round_id]))

    def set_arm(self, arm: int, cluster: int, config: Mapping[str, Any]) -> None:
        """Queue a row of `arms`: a new arm, or one whose cluster has changed."""
        self._arms.append((arm, cluster, encode(config)))

    def add_event(self, step: int, time: float, kind: str, details: Mapping[str, Any]) -> None:
        """Queue a row of `events`."""
        self._events.append((step, time, kind, encode(details)))

    def set_fact(self, name: str, value: Any) -> None:
        """Queue a row of `facts`."""
        self._facts[name] = value

    def begin(self, trial: InForce) -> None:
        """Queue a row of `in_force`. A lone host's has the name ''."""
        row = trial.host or "", trial.trial, trial.arm, encode(trial.config), trial.role, trial.boot
        self._changes.append(("REPLACE INTO in_force VALUES (?, ?, ?, ?, ?, ?)", row))

    def end(self, host: str | None) -> None:
        """Queue the removal of a host's row of `in_force`."""
        self._changes.append(("DELETE FROM in_force WHERE host = ?", [host or ""]))

    def end_all(self) -> None:
        """Queue the removal of every row of `in_force`."""
        self._changes.append(("DELETE FROM in_force", []))

    def withdraw_all(self) -> None:
        """Queue a mark on every row of `in_force`, that its trial was taken back."""
        self._changes.append(("UPDATE in_force SET boot = NULL", []))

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
                if self._rounds:
                    columns = ", ".join("?" * len(self._rounds[0]))
                    connection.executemany(f"INSERT INTO rounds VALUES ({columns})", self._rounds)
                for statement in self._changes:
                    connection.execute(*statement)
                if self._arms:
                    connection.executemany("REPLACE INTO arms VALUES (?, ?, ?)", self._arms)
                if self._events:
                    connection.executemany("INSERT INTO events VALUES (?, ?, ?, ?)", self._events)
                if self._facts:
                    _store(connection, self._facts)
        for queue in (self._rounds, self._events, self._arms, self._facts, self._changes):
            queue.clear()

    def close(self) -> None:
        """Close the database and release the folder."""
        if self._connection is not None:
            self._connection.close()
        os.close(self._lock)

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
