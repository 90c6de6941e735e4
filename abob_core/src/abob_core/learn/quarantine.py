"""Sets aside the arms that did harm, with exponential back-off."""

import math

import numpy as np

from abob_core.space.datatypes import Mask, State

_FIRST_BACKOFF = 25
_DISTRUST = 8
"""For how many backoffs after a failure an arm is not recommended."""
_RECOVERY = 100
"""This many clean rounds cancel one failure. Otherwise, in a run without end, a rare glitch of the
system would in time ban every good arm."""


class Quarantine:
    """Time is counted in rounds, so that a resumed run decides as the first one did."""

    _pauses: dict[int, int]

    def __init__(self, arms: int) -> None:
        self._arms = arms
        self._allowed: Mask | None = None
        self._stale_at = 0.0
        self.load({"offences": []})

    def resize(self, arms: int) -> None:
        """Take in new arms, which have no record."""
        if arms != self._arms:
            self._arms, self._stale_at = arms, 0.0

    def record_failure(self, arm: int, now: int) -> None:
        """Set an arm aside, for twice as long as the last time."""
        count, _, clean = self._failures.get(arm, (0, 0, 0))
        self._failures[arm] = max(0, count - clean // _RECOVERY) + 1, now, 0
        self._stale_at = 0

    def pause(self, arm: int, now: int) -> None:
        """Keep an arm from being tried for one backoff, with no failure on its record."""
        self._pauses = {own: end for own, end in self._pauses.items() if end > now}
        self._pauses[arm], self._stale_at = now + _FIRST_BACKOFF, 0

    def record_success(self, arm: int) -> None:
        """Note that an arm has had a clean round."""
        if arm in self._failures:
            count, since, clean = self._failures[arm]
            self._failures[arm] = count, since, clean + 1

    def allowed(self, now: int) -> Mask | None:
        """Return the arms that may be tried, or None for all. One at least always may."""
        if now >= self._stale_at:
            ends = {arm: end for arm, end in self._pauses.items() if end > now}
            ends |= self._backoff_ends(now, backoffs=1)
            self._stale_at = min(ends.values(), default=math.inf)
            if len(ends) == self._arms:
                del ends[min(ends, key=ends.__getitem__)]
            self._allowed = self._without(list(ends)) if ends else None
        return self._allowed

    def recommendable(self, now: int) -> Mask:
        """Return the arms with no recent failure, and a clean round since their last."""
        unproven = (arm for arm, (_, _, clean) in self._failures.items() if not clean)
        return self._without([*self._backoff_ends(now, _DISTRUST), *unproven])

    def _backoff_ends(self, now: int, backoffs: int) -> dict[int, int]:
        ends = (
            (arm, since + backoffs * _FIRST_BACKOFF * 2 ** min(count - 1, 30))
            for arm, (count, since, _) in self._failures.items()
        )
        return {arm: end for arm, end in ends if end > now}

    def _without(self, arms: list[int]) -> Mask:
        mask = np.ones(self._arms, dtype=bool)
        mask[arms] = False
        return mask

    def state(self) -> State:
        """Return the failures as plain data."""
        failures = [[arm, *record] for arm, record in self._failures.items()]
        return {"offences": failures, "pauses": list(map(list, self._pauses.items()))}

    def load(self, state: State) -> None:
        """Go on from these failures."""
        self._failures: dict[int, tuple[int, int, int]] = {
            arm: (count, since, clean) for arm, count, since, clean in state["offences"]
        }
        self._pauses = dict(state.get("pauses", ()))
        self._stale_at = 0.0
