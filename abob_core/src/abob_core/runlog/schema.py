"""The format of a run folder. docs/run-format.md describes it."""

import contextlib
import json
import sqlite3
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, TypeAlias

from abob_core.errors import AbobError
from abob_core.learn.observation import Outcome, Role
from abob_core.space.datatypes import State
from abob_core.space.values import Config

FORMAT = 2
"""In format 1 the arms never grow, the job has no rules, and `UPGRADE` is still to be done."""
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
UPGRADE = """
ALTER TABLE rounds ADD role TEXT;
ALTER TABLE rounds ADD workload INTEGER;
CREATE TABLE in_force (
    host TEXT PRIMARY KEY, trial INTEGER, arm INTEGER, config TEXT NOT NULL, role TEXT, boot TEXT
);
PRAGMA user_version = 2;
"""
"""Takes the tables from format 1 to 2. A writer does it with its first commit."""
AS_IF_UPGRADED = (
    "CREATE TEMP VIEW rounds AS SELECT *, NULL AS role, NULL AS workload FROM main.rounds",
    "CREATE TEMP TABLE in_force (host, trial, arm, config, role, boot)",
)
"""Lets a reader see format 1 as 2, and leave the file as it is."""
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
    role: Role | None = None
    workload: int | None = None
    """Its number, in a run with context."""


@dataclass(frozen=True, slots=True)
class InForce:
    """A trial that was about to be applied, and has no round yet."""

    host: str | None
    trial: int | None
    arm: int | None
    config: Config
    role: Role | None
    boot: str | None
    """Identifies the boot of the host that keeps the log. None if the run took the trial back."""


@dataclass(frozen=True)
class Event:
    """Something that a bandit or the planner reported, such as a change of workload."""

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
        lost = str(error).partition("no such table: ")[2].removeprefix("main.")
        faulty = code == sqlite3.SQLITE_ERROR or isinstance(error, sqlite3.ProgrammingError)
        if faulty and f"CREATE TABLE {lost} (" not in TABLES + UPGRADE:
            raise AbobError(f"cannot query the run in {folder}: {error}") from error
        raise damaged(folder, error) from error
    except (ValueError, LookupError, TypeError) as error:
        raise damaged(folder, error) from error


def damaged(folder: Path, cause: object) -> AbobError:
    """Build the error for a run whose contents are wrong."""
    return Damaged(f"the run in {folder} is damaged ({cause}); use a backup, or start a new run")
