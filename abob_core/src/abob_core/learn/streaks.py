"""When a host has had too many bad rounds in a row to go on."""

from collections import Counter

from abob_core.learn.observation import Observation, Role

_DEFAULT = 20
"""Without `max_failures`, so many trials may fail in a row while their controls run cleanly."""
_FIRST_MISSES = 5
"""A source that has never worked is given fewer."""
HOST_CHECKS = 3
"""The baseline rounds with which a host joins a fleet."""


class Streaks:
    """`check` and `step` return why the host must stop, if it must.

    A limit that the user gave counts every bad round, held ones too.
    """

    def __init__(self, max_failures: int | None) -> None:
        self._given = max_failures
        self._steps: Counter[str | None] = Counter()
        self._checks: Counter[str | None] = Counter()
        self._harmed: dict[str | None, bool] = {}

    def join(self, host: str | None) -> None:
        """Start a host's checks afresh."""
        del self._checks[host]

    def check(self, seen: Observation) -> str | None:
        """Count a check of a host's baseline."""
        self._checks[seen.host] += seen.outcome == "refused"
        # Whatever such a host were given would fail, and be set aside for all.
        failing = self._checks[seen.host] == HOST_CHECKS
        return f"its own baseline fails: {seen.detail}" if failing else None

    def step(
        self, seen: Observation, role: Role | None, baseline: bool, worked: bool
    ) -> str | None:
        """Count a step, which ran the baseline or an arm. `worked` says that any was ever clean."""
        host = seen.host
        if seen.outcome == "ok":
            # A sound baseline or control says nothing for the tuner's choices.
            unchosen = self._harmed.get(host, False) if role == "control" else baseline
            self._steps[host] *= unchosen
        elif seen.down and seen.harmful and not worked:
            return f"a failure before anything had been measured: {seen.detail}"
        elif role in ("control", "hold") and not self._given:
            self._steps[host] = 0
        elif seen.bad and (role != "rest" or not worked):
            self._steps[host] += 1
            self._harmed[host], most = seen.harmful, self._given or _DEFAULT
            if seen.outcome == "missing" and not worked:
                most = min(most, _FIRST_MISSES)
            if self._steps[host] >= most:
                return f"{self._steps[host]} breaches or failures in a row, the last: {seen.detail}"
        return None
