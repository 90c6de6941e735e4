"""Warns of what the rounds show to be amiss, once for each kind."""

import logging
import time
from collections.abc import Mapping
from typing import Any

from abob_core.learn.rounds import Round
from abob_core.learn.trials import BASELINE
from abob_core.run.session.budget import Budget
from abob_core.space.notation import show_config
from abob_core.space.space import Space

_FLAT_ROUNDS = 20
"""A coarse metric may repeat itself a few times, but hardly so often over several arms."""
_QUIET = 60.0
"""Seconds between two warnings of a hold. The log has them all."""
_log = logging.getLogger("abob")


class RoundWarnings:
    """Watches every round and every event of one process."""

    def __init__(self) -> None:
        self._said: set[str] = set()
        self._values: list[float] | None = []
        """All the values so far, until two of them differ."""
        self._arms: set[int] = set()
        self._holds: set[str] = set()
        self._quiet_until = 0.0

    def announce(self, kind: str, details: Mapping[str, Any], space: Space) -> None:
        """Say what an operator should know of one of the planner's events."""
        where = f" on {details['host']}" if details.get("host") else ""
        if kind == "hold" and time.monotonic() >= self._quiet_until:
            self._quiet_until = time.monotonic() + _QUIET
            self._holds.add(where)
            _log.warning("holding%s until the system recovers: %s", where, details["reason"])
        elif kind == "recovered" and where in self._holds:
            self._holds.remove(where)
            _log.warning("the system has recovered%s, and the run goes on", where)
        elif kind == "down":
            shown = show_config(space[details["arm"]], space.units)
            _log.warning("never again trying %s: %s", shown, details["reason"])
        elif kind == "moved" and self._first(f"moved {details['signal']}"):
            _log.warning(
                "a knob seems to move the context signal %s, so it is not used while that lasts",
                details["signal"],
            )

    def check_time(self, budget: Budget, closing_rounds: int, length: float) -> None:
        """Say if rounds of `length` seconds leave no time for the confirmation."""
        short = closing_rounds and length and not budget.reserve(closing_rounds, length)
        if short and self._first("time"):
            _log.warning(
                "the duration has room for about %d rounds of %.3g s, too few for a confirmation",
                ((budget.seconds or 0) - budget.first_second) / length,
                length,
            )

    def _first(self, subject: str) -> bool:
        first = subject not in self._said
        self._said.add(subject)
        return first

    def watch(self, seen: Round) -> None:
        """Warn of the first breach, failure or miss, and of a metric that never varies."""
        if seen.bad and seen.role not in ("control", "hold"):
            whose = "the baseline itself" if seen.arm == BASELINE else "a configuration"
            what = {"breach": "breaches a guard", "refused": "failed"}.get(seen.outcome)
            headline = f"{whose} {what}" if what else "a measurement is missing"
            if self._first(headline):
                where = f" on {seen.host}" if seen.host else ""
                _log.warning("%s%s: %s", headline, where, seen.detail)
        if self._values is not None and seen.value is not None:
            self._values.append(seen.value)
            self._arms.add(seen.arm)
            if seen.value != self._values[0]:
                self._values = None
            elif len(self._values) >= _FLAT_ROUNDS:
                self.finish()

    def finish(self) -> None:
        """Say that the metric has never varied, if several arms have shown that."""
        if self._values and len(self._arms - {BASELINE}) > 1:
            _log.warning(
                "the metric never varies: it was %g in all of %d rounds. Is the system idle, or "
                "is this the wrong metric?",
                self._values[0],
                len(self._values),
            )
            self._values = None
