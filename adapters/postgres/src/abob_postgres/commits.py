"""Commits a second, over all of a server's databases."""

import logging
import time
from collections.abc import Mapping, Sequence
from typing import Self

from abob_core import AbobError, Metric, NoMeasurement, SystemContext
from abob_postgres.server import Server

_METRIC = Metric("commits_per_s", "/s")
_FLUSH_INTERVAL = 1.0
"""A busy session adds its commits to the shared counters at most once in this many seconds."""


class Commits:
    """Counts the commits of the server's own load. Any role may do so."""

    def __init__(self, context: SystemContext) -> None:
        self._server = Server(context.options.dsn)
        self._warned = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._server.close()

    def metrics(self) -> Sequence[Metric]:
        """Return the one metric."""
        return [_METRIC]

    def prepare(self) -> None:
        """Connect, and check that the server counts."""
        if self._server.ask("SHOW track_counts") != [("on",)]:
            raise AbobError("PostgreSQL has track_counts off; turn it on, or give --reward-cmd")

    def measure(self, window: float) -> Mapping[str, float]:
        """Let the last configuration's commits reach the counters, then count for the window."""
        if window < 2 * _FLUSH_INTERVAL and not self._warned:
            self._warned = True
            logging.getLogger("abob").warning(
                "PostgreSQL updates its commit counters once a second; use a --window of 5s or more"
            )
        time.sleep(_FLUSH_INTERVAL)
        began, before, connection = self._counters()
        time.sleep(window)
        ended, after, same_connection = self._counters()
        if connection != same_connection:
            raise NoMeasurement("PostgreSQL restarted, or dropped the connection, in mid-window")
        if not before.keys() <= after.keys() or any(after[key] < before[key] for key in before):
            raise NoMeasurement("PostgreSQL's counters were reset, or a database was dropped")
        return {_METRIC.name: (sum(after.values()) - sum(before.values())) / (ended - began)}

    def _counters(self) -> tuple[float, dict[tuple[int, str], int], int]:
        rows = self._server.ask(
            "SELECT datid, stats_reset::text, xact_commit FROM pg_stat_database WHERE datid <> 0"
        )
        counts = {(database, reset): commits for database, reset, commits in rows}
        return time.monotonic(), counts, self._server.connections
