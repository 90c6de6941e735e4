"""The closing confirmation: the recommendation against the baseline, on fresh rounds.

The rounds that made an arm look best cannot also prove it, as luck is part of why it won. Any
free host may take a pair, so here the whole run is one host to the state machine for incidents.
"""

from dataclasses import dataclass
from statistics import fmean

import numpy as np

from abob_core.learn.confirm.gain import Gain, paired_gain
from abob_core.learn.domain import Arms
from abob_core.learn.incidents.machine import Incidents
from abob_core.learn.restarts import MOST_PAIRS, Restarts
from abob_core.learn.rounds import BASELINE, CONFIRM, LONE, Estimate, Round, Trial
from abob_core.plugin.learner_protocols import Direction

_MOST_HELD = 300
"""No budget of steps counts these rounds, so an incident is sat out for only so many."""
_BLOCK_VOIDS = 2
"""Each pair of blocks costs a restart, so only so many may be spoilt."""


@dataclass
class Confirmation:
    """One candidate's pairs. The two rounds of a pair run back to back, in random order."""

    best: Estimate
    _wanted: int
    _arms: Arms
    _rng: np.random.Generator
    _incidents: Incidents
    _restarts: Restarts
    _now: int

    def __post_init__(self) -> None:
        self.rounds, self.restarts = 2, 0
        """What one pair takes."""
        self.failures = 0
        """The bad rounds in a row."""
        self._voids, self._held = 2 * self._wanted, 0
        self._pairs: list[tuple[float, float]] = []
        self._series: dict[int, list[Round]] = {}

    @property
    def harmful(self) -> bool:
        """Whether the candidate has been found at fault, which ends its confirmation."""
        return self._incidents.harm.is_aside(self.best.arm, self._now)

    @property
    def holding(self) -> str | None:
        """Why the run sits out an incident, while it does."""
        return self._incidents.holds().get(LONE)

    def ask(self) -> list[list[Trial]]:
        """Return the series that are wanted. Run them until `tell` says to stop, and ask again."""
        self._series = {}
        if self.best.arm == BASELINE or self.harmful or self._held >= _MOST_HELD:
            return []
        if due := self._incidents.due(LONE):
            orders = [[due[0] if self._restarts.runs(LONE, due[0]) else BASELINE]]
        else:
            orders = self._orders() if self._voids > 0 else []
        return [[Trial(CONFIRM, self._arms.config(arm), arm, 1.0) for arm in own] for own in orders]

    def _orders(self) -> list[list[int]]:
        sides = np.array([self.best.arm, BASELINE])
        missing = range(self._wanted - len(self._pairs))
        return [sides[self._rng.permutation(2)].tolist() for _ in missing]

    def tell(self, series: int, new: Round, late: bool) -> bool:
        """Take a round of a series, and say whether to go on with the rest."""
        self.failures = self.failures + 1 if new.bad else 0
        if new.role is not None:
            self._held += 1
            self._incidents.take(LONE, new, new.role, self._now)
        elif late or new.down:
            self._void(new)
        else:
            self._series.setdefault(series, []).append(new)
            self._take(self._series[series])
        return self._voids > 0 and not self.harmful and self._incidents.due(LONE) is None

    def _take(self, rounds: list[Round]) -> None:
        if len(rounds) < self.rounds:
            return
        own, theirs = sorted(rounds, key=lambda past: past.arm == BASELINE)
        if self._usable(own) and self._usable(theirs):
            self._add(rounds)
            return
        # Each side is the other's control, but a baseline that is at fault can be none.
        bad, other = (theirs, own) if self._usable(own) else (own, theirs)
        self._void(bad)
        if bad.bad and not (other is theirs and self._incidents.harm.baseline_at_fault):
            self._incidents.take(LONE, other, "control", self._now)

    def _usable(self, past: Round) -> bool:
        known = past.arm == BASELINE and self._incidents.harm.baseline_at_fault
        return past.value is not None and (past.outcome == "ok" or known)

    def _add(self, rounds: list[Round]) -> None:
        for past in rounds:
            if past.outcome == "ok":
                self._incidents.take(LONE, past, None, self._now)
        own = fmean(past.value or 0.0 for past in rounds if past.arm != BASELINE)
        self._pairs.append((own, fmean(r.value or 0.0 for r in rounds if r.arm == BASELINE)))

    def _void(self, bad: Round) -> None:
        self._voids -= 1
        self._incidents.take(LONE, bad, None, self._now)

    def gain(self, direction: Direction) -> Gain | None:
        """Return what the pairs show, if anything."""
        if self.best.arm == BASELINE:
            same = 1.0 if self.best.value > 0 else None
            return Gain(same, same, same, 0.0, "inconclusive", 0.0, 0.0)
        return None if self.harmful else paired_gain(self._pairs, direction)


class BlockConfirmation(Confirmation):
    """For a candidate that needs a restart. Each side of a pair is the mean of a block of rounds.

    A pair begins with the side that is running, so it costs one restart. That makes the order
    AB BA AB BA, in which a steady drift cancels.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        budget, self._wanted = 2 * self._wanted, min(self._wanted, MOST_PAIRS)
        # One round of a pair's share goes to the warm-up after its restart.
        self.rounds, self.restarts = 2 * max(1, (budget // self._wanted - 1) // 2), 1
        self._voids = _BLOCK_VOIDS
        self._harm: list[Round] = []

    def _orders(self) -> list[list[int]]:
        arm = self.best.arm
        if len(self._pairs) == self._wanted or not self._restarts.affords_pair(arm):
            return []
        sides = (arm, BASELINE) if self._restarts.runs(LONE, arm) else (BASELINE, arm)
        return [[side for side in sides for _ in range(self.rounds // 2)]]

    def tell(self, series: int, new: Round, late: bool) -> bool:
        """Take a round. There are too few pairs to wait for a third strike, so two are enough."""
        if new.role is None and new.arm == self.best.arm and new.harmful:
            self._harm = [past for past in (*self._harm, new) if past.finding != "incident"]
            if len(self._harm) > 1 and not new.down:
                self._incidents.convict(new, self._now)
                return False
            self._voids = max(self._voids, 2)
        return super().tell(series, new, late) and self._usable(new)

    def _take(self, rounds: list[Round]) -> None:
        if not self._usable(rounds[-1]):
            self._void(rounds[-1])
        elif len(rounds) == self.rounds:
            self._add(rounds)
