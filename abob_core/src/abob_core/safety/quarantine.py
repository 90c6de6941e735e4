"""Sets aside the arms that did harm, for a time that grows with each offence."""

import math

import numpy as np

from abob_core.learning import Mask, State

_FIRST_TERM = 25
_PROBATION = 8
"""For how many terms after an offence an arm is not recommended."""


class Quarantine:
    """Time is counted in rounds, so that a resumed run decides as the first one did."""

    def __init__(self, arms: int) -> None:
        self._arms = arms
        self._allowed: Mask | None = None
        self._stale_at = 0.0
        self.load({"offences": [], "unproven": []})

    def offend(self, arm: int, now: int) -> None:
        """Set an arm aside, for twice as long as the last time."""
        count = self._offences.get(arm, (0, 0))[0] + 1
        self._offences[arm] = count, now
        self._unproven.add(arm)
        self._stale_at = 0

    def acquit(self, arm: int) -> None:
        """Note that an arm has had a clean round."""
        self._unproven.discard(arm)

    def allowed(self, now: int) -> Mask | None:
        """Return the arms that may be tried, or None for all. One at least always may."""
        if now >= self._stale_at:
            ends = self._serving(now, terms=1)
            self._stale_at = min(ends.values(), default=math.inf)
            if len(ends) == self._arms:
                del ends[min(ends, key=ends.__getitem__)]
            self._allowed = self._without(list(ends)) if ends else None
        return self._allowed

    def recommendable(self, now: int) -> Mask:
        """Return the arms with no recent offence, and a clean round since their last."""
        return self._without([*self._serving(now, _PROBATION), *self._unproven])

    def _serving(self, now: int, terms: int) -> dict[int, int]:
        ends = (
            (arm, since + terms * _FIRST_TERM * 2 ** min(count - 1, 30))
            for arm, (count, since) in self._offences.items()
        )
        return {arm: end for arm, end in ends if end > now}

    def _without(self, arms: list[int]) -> Mask:
        mask = np.ones(self._arms, dtype=bool)
        mask[arms] = False
        return mask

    def state(self) -> State:
        """Return the offences as plain data."""
        offences = [[arm, *record] for arm, record in self._offences.items()]
        return {"offences": offences, "unproven": sorted(self._unproven)}

    def load(self, state: State) -> None:
        """Go on from these offences."""
        self._offences: dict[int, tuple[int, int]] = {
            arm: (count, since) for arm, count, since in state["offences"]
        }
        self._unproven = set(state["unproven"])
        self._stale_at = 0.0
