"""The commits a second of a server's clients, over all its databases."""

import logging
import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

from abob_core import AbobError, Metric, NoMeasurement, SystemContext, SystemDown
from abob_postgres.server import CRASHED, Server

_METRIC = Metric("commits_per_s", "/s")
_WRITES = Metric("writes_per_commit", "rows", context=True)
"""Knobs move it only where readers and writers are separate clients that never pause."""
_FLUSH_INTERVAL = 1.0
"""A busy session adds its commits to the shared counters at most once in this many seconds."""
_SESSIONS = 140000
"""The first version that counts its sessions."""
_COUNTERS = """
    SELECT datid, stats_reset::text, xact_commit, tup_inserted + tup_updated + tup_deleted,
           (to_jsonb(db) ->> 'sessions')::bigint,
           pg_stat_get_numscans('pg_db_role_setting_databaseid_rol_index'::regclass)
    FROM pg_stat_database AS db WHERE datid <> 0
"""
_SCANS_A_START = 4
"""No view counts workers before PostgreSQL 18. But each process that enters a database looks up
the settings for its role, its database, both and neither, and reports that with its commits."""
_COMMITS_A_WORKER = 2
"""A parallel or an autovacuum worker commits twice just to start. A session does so once."""
_log = logging.getLogger("abob")


@dataclass(frozen=True)
class _Counters:
    time: float
    connection: int
    commits: Mapping[tuple[int, str], int]
    """By database, and the time of its last reset."""
    writes: int
    sessions: int
    scans: int


class Commits:
    """Counts the commits of the server's own load. Any role may do so."""

    def __init__(self, context: SystemContext) -> None:
        self._server = Server(context.options.dsn)
        self._knobs = context.knobs
        self._warned = self._was_busy = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._server.close()

    def metrics(self) -> Sequence[Metric]:
        """Return the commits a second, and the rows that a commit writes on average."""
        return [_METRIC, _WRITES]

    def prepare(self) -> None:
        """Connect, and check that the server counts."""
        if self._server.ask("SHOW track_counts") != [("on",)]:
            raise AbobError("PostgreSQL has track_counts off; turn it on, or give --reward-cmd")
        if "track_counts" in self._knobs:
            raise AbobError("commits are not counted while track_counts is off; give --reward-cmd")
        if self._server.version < _SESSIONS:
            _log.warning(
                "before PostgreSQL 14, commits_per_s also counts the start of each session and "
                "parallel worker; give --reward-cmd if a knob can change their number"
            )
        if any(name.startswith(("autovacuum", "vacuum_")) for name in self._knobs):
            _log.warning(
                "commits_per_s also counts a few commits for each table that is vacuumed or "
                "analysed; under a light load, more vacuuming looks like a gain"
            )

    def measure(self, window: float) -> Mapping[str, float]:
        """Let the last configuration's commits reach the counters, then count for the window."""
        if window < 2 * _FLUSH_INTERVAL and not self._warned:
            self._warned = True
            _log.warning(
                "PostgreSQL updates its commit counters once a second; use a --window of 5s or more"
            )
        # A crash from before this round is not this configuration's.
        self._server.ask("SELECT 1")
        crashes = self._server.crashes
        time.sleep(_FLUSH_INTERVAL)
        before = self._counters()
        time.sleep(window)
        after = self._counters()
        if crashes != self._server.crashes:
            raise SystemDown(CRASHED)
        if before.connection != after.connection:
            raise NoMeasurement("PostgreSQL restarted, or dropped the connection, in mid-window")
        fell = any(after.commits.get(key, -1) < count for key, count in before.commits.items())
        if fell or after.scans < before.scans:
            raise NoMeasurement("PostgreSQL's counters were reset, or a database was dropped")
        commits = sum(after.commits.values()) - sum(before.commits.values())
        if self._server.version >= _SESSIONS:
            sessions = after.sessions - before.sessions
            workers = max((after.scans - before.scans) // _SCANS_A_START - sessions, 0)
            commits = max(commits - sessions - _COMMITS_A_WORKER * workers, 0)
        if self._was_busy and not commits:
            raise NoMeasurement("PostgreSQL's clients committed nothing")
        self._was_busy |= commits > 0
        # Rounded, or the few rows that ANALYZE writes would make a read-only load look new.
        writes = round((after.writes - before.writes) / commits, 2) if commits else math.nan
        return {_METRIC.name: commits / (after.time - before.time), _WRITES.name: writes}

    def _counters(self) -> _Counters:
        rows = self._server.ask(_COUNTERS)
        return _Counters(
            time=time.monotonic(),
            connection=self._server.connections,
            commits={(database, reset): commits for database, reset, commits, *_ in rows},
            writes=sum(writes for *_, writes, _, _ in rows),
            sessions=sum(sessions or 0 for *_, sessions, _ in rows),
            scans=max(scans for *_, scans in rows),
        )
