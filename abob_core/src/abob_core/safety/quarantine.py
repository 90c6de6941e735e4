"""Sets aside the arms that did harm, for a time that grows with each offence."""

import math

import numpy as np

from abob_core.learning import Mask, State

_FIRST_TERM = 25
_PROBATION = 8
"""For how many terms after an offence an arm is not recommended."""
_AMENDS = 100
"""This many clean rounds cancel one offence. Otherwise, in a run without end, a rare glitch of the
system would in time ban every good arm."""


class Quarantine:
    """Time is counted in rounds, so that a resumed run decides as the first one did."""

    def __init__(self, arms: int) -> None:
        self._arms = arms
        self._allowed: Mask | None = None
        self._stale_at = 0.0
        self.load({"offences": []})

    def offend(self, arm: int, now: int) -> None:
        """Set an arm aside, for twice as long as the last time."""
        count, _, clean = self._offences.get(arm, (0, 0, 0))
        self._offences[arm] = max(0, count - clean // _AMENDS) + 1, now, 0
        self._stale_at = 0

    def acquit(self, arm: int) -> None:
        """Note that an arm has had a clean round."""
        if arm in self._offences:
            count, since, clean = self._offences[arm]
            self._offences[arm] = count, since, clean + 1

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
        unproven = (arm for arm, (_, _, clean) in self._offences.items() if not clean)
        return self._without([*self._serving(now, _PROBATION), *unproven])

    def _serving(self, now: int, terms: int) -> dict[int, int]:
        ends = (
            (arm, since + terms * _FIRST_TERM * 2 ** min(count - 1, 30))
            for arm, (count, since, _) in self._offences.items()
        )
        return {arm: end for arm, end in ends if end > now}

    def _without(self, arms: list[int]) -> Mask:
        mask = np.ones(self._arms, dtype=bool)
        mask[arms] = False
        return mask

    def state(self) -> State:
        """Return the offences as plain data."""
        return {"offences": [[arm, *record] for arm, record in self._offences.items()]}

    def load(self, state: State) -> None:
        """Go on from these offences."""
        self._offences: dict[int, tuple[int, int, int]] = {
            arm: (count, since, clean) for arm, count, since, clean in state["offences"]
        }
        self._stale_at = 0.0
