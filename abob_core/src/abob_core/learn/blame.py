"""The planner's rules for who is at fault when rounds go wrong: an arm, a host, or nobody."""

import math
from collections import Counter

import numpy as np

from abob_core.learn.observation import Observation
from abob_core.space.datatypes import Mask, State

_MISSES = {False: 2, True: 5}
"""An arm that alone gives no measurement this often in a row is taken to be the cause. One that
has been measured lately gets more benefit of the doubt."""
_FIRST_MISSES = 5
"""A source that has never worked is not given the full `max_failures`."""
HOST_CHECKS = 3
"""The baseline rounds with which a host joins a fleet."""


class Misses:
    """Tells an arm that breaks the measurement from an outage, which counts against no arm.

    Unpenalised, such an arm would be chosen more and more.
    """

    def __init__(self) -> None:
        self.measured = 0
        """The clean rounds so far, those of the baseline included."""
        self._misses: dict[int, tuple[int, int]] = {}
        self._last_measured: int | None = None
        self._just_missed: int | None = None

    def clear(self, arm: int) -> None:
        """Note that an arm was measured."""
        self._misses.pop(arm, None)
        self._last_measured = arm

    def blames(self, arm: int, measured_lately: bool) -> bool:
        """Note that an arm gave no measurement, and say whether that is its fault."""
        count, measured_then = self._misses.get(arm, (0, 0))
        count += self.measured > measured_then
        self._misses[arm] = count, self.measured
        self._just_missed = arm
        return count >= _MISSES[measured_lately]

    def control(self, allowed: Mask | None, arms: int) -> Mask | None:
        """After a miss, return the arms that would show who is at fault. Otherwise, None."""
        missed, self._just_missed = self._just_missed, None
        if missed is None:
            return None
        numbers = np.arange(arms)
        others = (numbers != missed) & (True if allowed is None else allowed)
        control = others & (numbers == self._last_measured)
        return next((mask for mask in (control, others) if mask.any()), None)

    def state(self) -> State:
        """Return the counts as plain data."""
        return {
            "measured": self.measured,
            "misses": [[arm, *rest] for arm, rest in self._misses.items()],
            "last_measured": self._last_measured,
            "just_missed": self._just_missed,
        }

    def load(self, state: State) -> None:
        """Go on from these counts."""
        self.measured = state["measured"]
        self._misses = {arm: (count, then) for arm, count, then in state["misses"]}
        self._last_measured, self._just_missed = state["last_measured"], state["just_missed"]


class Streaks:
    """Counts each host's bad rounds in a row. Both methods return why it must stop, if it must."""

    def __init__(self, max_failures: int) -> None:
        self._most = max_failures
        self._steps: Counter[str | None] = Counter()
        self._checks: Counter[str | None] = Counter()

    def join(self, host: str | None) -> None:
        """Start a host's checks afresh."""
        del self._checks[host]

    def check(self, seen: Observation) -> str | None:
        """Count a check of a host's baseline."""
        self._checks[seen.host] += seen.outcome == "refused"
        # Whatever such a host were given would fail, and be set aside for all.
        failing = self._checks[seen.host] == HOST_CHECKS
        return f"its own baseline fails: {seen.detail}" if failing else None

    def step(self, seen: Observation, baseline: bool, ever_measured: bool) -> str | None:
        """Count a step, which ran the baseline or an arm."""
        if seen.outcome == "ok":
            # A sound baseline says nothing for the tuner's choices.
            self._steps[seen.host] *= baseline
        elif seen.outcome != "discarded":
            streak = self._steps[seen.host] = self._steps[seen.host] + 1
            hopeless = seen.outcome == "missing" and not ever_measured
            if streak >= min(self._most, _FIRST_MISSES if hopeless else math.inf):
                return f"{streak} breaches or failures in a row, the last: {seen.detail}"
        return None
