"""Writes a run folder. One process at a time may."""

import contextlib
import fcntl
import os
import sqlite3
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from abob_core.errors import AbobError
from abob_core.runlog.folders import can_create, state_folder, unique_name
from abob_core.runlog.schema import APPLICATION_ID, DATABASE, FORMAT, TABLES, encode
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


class RunWriter:
    """Holds the folder's lock, and adds to its database."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._connection: sqlite3.Connection | None = None
        self._rounds: list[Sequence[Any]] = []
        self._events: list[Sequence[Any]] = []
        self._arms: list[Sequence[Any]] = []
        with self._writing():
            folder.mkdir(parents=True, exist_ok=True)
            self._lock = os.open(folder / _LOCK, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o666)
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            os.close(self._lock)
            raise AbobError(f"the run in {folder} is still going; stop it first") from None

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
                        f"PRAGMA user_version = {FORMAT}; BEGIN; {TABLES}"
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
        """Queue a row of `rounds`, without its id. Return how many are queued."""
        self._rounds.append(row)
        return len(self._rounds)

    def set_arm(self, arm: int, cluster: int, config: Mapping[str, Any]) -> None:
        """Queue a row of `arms`: a new arm, or one whose cluster has changed."""
        self._arms.append((arm, cluster, encode(config)))

    def add_event(self, step: int, time: float, kind: str, details: Mapping[str, Any]) -> None:
        """Queue a row of `events`."""
        self._events.append((step, time, kind, encode(details)))

    def commit(self, **facts: Any) -> None:
        """Write all that is queued, and these facts, in one transaction."""
        with self._writing():
            if self._connection is None:
                self._connection = sqlite3.connect(
                    self.folder / DATABASE, 30, check_same_thread=False
                )
                # A commit then survives any death of the process, without an fsync of its own.
                self._connection.execute("PRAGMA synchronous = NORMAL")
            with self._connection as connection:
                connection.executemany(
                    f"INSERT INTO rounds VALUES (NULL{', ?' * 15})", self._rounds
                )
                if self._arms:
                    connection.executemany("REPLACE INTO arms VALUES (?, ?, ?)", self._arms)
                if self._events:
                    connection.executemany("INSERT INTO events VALUES (?, ?, ?, ?)", self._events)
                if facts:
                    _store(connection, facts)
        self._rounds.clear()
        self._events.clear()
        self._arms.clear()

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
