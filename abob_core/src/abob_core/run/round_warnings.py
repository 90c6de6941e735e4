"""Warns of what the rounds show to be amiss, once for each kind."""

import logging

from abob_core.learn.observation import BASELINE, Observation
from abob_core.learn.trials import Trial

_FLAT_ROUNDS = 20
"""A coarse metric may repeat itself a few times, but hardly so often over several arms."""
_log = logging.getLogger("abob")


class RoundWarnings:
    """Is shown every round."""

    def __init__(self) -> None:
        self._said: set[str] = set()
        self._values: list[float] | None = []
        """All the values so far, until two of them differ."""
        self._arms: set[int] = set()

    def watch(self, trial: Trial, seen: Observation) -> None:
        """Warn of the first breach, failure or miss, and of a metric that never varies."""
        if seen.outcome not in ("ok", "discarded"):
            whose = "the baseline itself" if trial.arm == BASELINE else "a configuration"
            what = {"breach": "breaches a guard", "refused": "failed"}.get(seen.outcome)
            headline = f"{whose} {what}" if what else "a measurement is missing"
            if headline not in self._said:
                self._said.add(headline)
                where = f" on {seen.host}" if seen.host else ""
                _log.warning("%s%s: %s", headline, where, seen.detail)
        if self._values is not None and seen.value is not None:
            self._values.append(seen.value)
            self._arms.add(trial.arm)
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
