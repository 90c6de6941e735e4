"""When a host has had too many bad rounds in a row to go on."""

from collections import Counter

from abob_core.learn.rounds import BASELINE, CHECK, Round, Trial
from abob_core.space.values import Config

_DEFAULT = 20
"""Without `max_failures`, so many trials may fail in a row while their controls run cleanly."""
_FIRST_MISSES = 5
"""A source that has never worked is given fewer."""
_CHECKS = 3
"""The baseline rounds with which a host joins a fleet."""


class FailureLimit:
    """Counts bad rounds in a row. A limit that the user gave counts held rounds too."""

    def __init__(self, max_failures: int | None) -> None:
        self._given = max_failures
        self._steps: Counter[str] = Counter()
        self._checks: Counter[str] = Counter()
        self._harmed: dict[str, bool] = {}

    def checks(self, host: str, baseline: Config | None) -> list[Trial]:
        """Start a host's checks afresh, and return them."""
        del self._checks[host]
        return [Trial(CHECK, baseline, BASELINE, 1.0)] * _CHECKS if baseline else []

    def count(self, new: Round, worked: bool) -> str | None:
        """Return why a round's host must stop, if it must. `worked` says that any was clean."""
        host = new.host
        if new.kind == "check":
            self._checks[host] += new.outcome == "refused"
            # Whatever such a host were given would fail, and be set aside for all hosts.
            failing = self._checks[host] == _CHECKS
            return f"its own baseline fails: {new.detail}" if failing else None
        if new.outcome == "ok":
            # A sound baseline or control says nothing for the bandit's choices.
            harmed = self._harmed.get(host, False)
            self._steps[host] *= harmed if new.role == "control" else new.kind == "baseline"
        elif new.down and new.harmful and not worked:
            return f"a failure before anything had been measured: {new.detail}"
        elif new.role in ("control", "hold") and not self._given:
            self._steps[host] = 0
        elif new.bad and not new.recovering and (new.role != "rest" or not worked):
            self._steps[host] += 1
            self._harmed[host], most = new.harmful, self._given or _DEFAULT
            if new.outcome == "missing" and not worked:
                most = min(most, _FIRST_MISSES)
            if self._steps[host] >= most:
                return f"{self._steps[host]} breaches or failures in a row, the last: {new.detail}"
        return None
