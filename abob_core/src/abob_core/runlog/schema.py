"""The format of a run folder. docs/run-format.md describes it."""

import contextlib
import json
import sqlite3
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, TypeAlias

from abob_core.errors import AbobError
from abob_core.learn.observation import Outcome
from abob_core.space.datatypes import State
from abob_core.space.values import Config

FORMAT = 2
"""Format 1 has the same tables, but its arms never grow, and its job has no rules."""
APPLICATION_ID = int.from_bytes(b"abob")
DATABASE = "run.db"
TABLES = """
CREATE TABLE facts (name TEXT PRIMARY KEY, value TEXT NOT NULL);
CREATE TABLE arms (arm INTEGER PRIMARY KEY, cluster INTEGER NOT NULL, config TEXT NOT NULL);
CREATE TABLE rounds (
    id INTEGER PRIMARY KEY, kind TEXT NOT NULL, trial INTEGER, asked INTEGER NOT NULL,
    time REAL NOT NULL, elapsed REAL NOT NULL, arm INTEGER, config TEXT NOT NULL, effective TEXT,
    probability REAL, outcome TEXT NOT NULL, value REAL, told REAL, metrics TEXT NOT NULL,
    detail TEXT NOT NULL, host TEXT
);
CREATE TABLE events (step INTEGER NOT NULL, time REAL NOT NULL, kind TEXT NOT NULL, details TEXT);
"""
STEPS = "kind IN ('tune', 'baseline')"
"""Selects the rounds that `--steps` counts."""

Kind: TypeAlias = Literal["tune", "baseline", "check", "confirm"]
encode = json.JSONEncoder(separators=(",", ":"), allow_nan=False).encode


@dataclass(frozen=True, slots=True)
class Round:
    """One row of the run log."""

    id: int
    kind: Kind
    trial: int | None
    asked: int
    time: float
    elapsed: float
    arm: int | None
    """None for the baseline."""
    config: Config
    effective: Config | None
    """What was read back, where that differs from `config`."""
    probability: float | None
    outcome: Outcome
    value: float | None
    told: float | None
    """What the learner was told, where that is not `value`."""
    metrics: dict[str, float]
    detail: str
    host: str | None


@dataclass(frozen=True)
class Event:
    """Something that a bandit reported, such as a change of workload."""

    step: int
    time: float
    kind: str
    details: State


class Damaged(AbobError):
    """What was read is not a sound run."""


_OBSTACLES = {
    sqlite3.SQLITE_BUSY: "another program has it locked",
    sqlite3.SQLITE_LOCKED: "another program has it locked",
    sqlite3.SQLITE_PROTOCOL: "another program has it locked",
    sqlite3.SQLITE_PERM: "permission is denied",
    sqlite3.SQLITE_READONLY: "it is read-only",
    sqlite3.SQLITE_CANTOPEN: "a file cannot be opened",
    sqlite3.SQLITE_FULL: "its disk, or that of the temporary folder, is full",
    sqlite3.SQLITE_IOERR: "its file system failed",
}
"""Why a sound run may not be readable, by SQLite's primary result code."""


@contextlib.contextmanager
def reading(folder: Path) -> Iterator[None]:
    """Turn whatever reading a run raises into one clear error, which names the cause."""
    try:
        yield
    except sqlite3.Error as error:
        code = getattr(error, "sqlite_errorcode", 0) & 0xFF
        if code in _OBSTACLES:
            raise AbobError(
                f"cannot read the run in {folder}: {_OBSTACLES[code]} ({error})"
            ) from error
        lost = str(error).partition("no such table: ")[2]
        faulty = code == sqlite3.SQLITE_ERROR or isinstance(error, sqlite3.ProgrammingError)
        if faulty and f"CREATE TABLE {lost} (" not in TABLES:
            raise AbobError(f"cannot query the run in {folder}: {error}") from error
        raise damaged(folder, error) from error
    except (ValueError, LookupError, TypeError) as error:
        raise damaged(folder, error) from error


def damaged(folder: Path, cause: object) -> AbobError:
    """Build the error for a run whose contents are wrong."""
    return Damaged(f"the run in {folder} is damaged ({cause}); use a backup, or start a new run")
