"""The closing confirmation: the recommendation against the baseline, on fresh rounds.

The rounds that made an arm look best cannot also prove it, as luck is part of why it won. Any
free host may take a pair, so here the whole run is one host to the state machine for incidents.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from statistics import fmean

import numpy as np

from abob_core.learn.confirm.blocks import Block, Pair, Pairs
from abob_core.learn.confirm.carry_over import CarryOver, carry_over
from abob_core.learn.confirm.gain import Gain, paired_gain
from abob_core.learn.domain import Arms
from abob_core.learn.incidents.machine import Incidents
from abob_core.learn.restarts import MOST_PAIRS, Restarts
from abob_core.learn.rounds import BASELINE, CONFIRM, LONE, Estimate, Round, Trial
from abob_core.plugin.learner_protocols import Direction
from abob_core.space.values import Array

_MOST_HELD = 300
"""No budget of steps counts these rounds, so an incident is sat out for only so many."""
_RESTART_VOIDS = 2
"""Where each pair costs a restart, only so many may be spoilt."""


@dataclass
class Confirmation:
    """One candidate's pairs. The two blocks of a pair run back to back, on one host."""

    best: Estimate
    pairs: Pairs
    _rounds: list[Round]
    """The latest rounds of the run, to which its own are added."""
    _values: Callable[[Sequence[Round]], Array]
    """Gives the metric of each round that can be compared with the others, and else NaN."""
    _arms: Arms
    _rng: np.random.Generator
    _incidents: Incidents
    _restarts: Restarts

    def __post_init__(self) -> None:
        self.restarts = 0
        """How many restarts a pair takes."""
        self.failures = 0
        """The bad rounds in a row."""
        self._voids, self._held, self._now = 2 * self.pairs.wanted, 0, self.pairs.steps
        self._series: dict[int, list[Round]] = {}
        """The rounds so far of each pair that is under way."""

    @property
    def rounds(self) -> int:
        """How many rounds the next pair takes."""
        return 2 * self.pairs.block.rounds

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
            return [[self._trial(due[0] if self._restarts.runs(LONE, due[0]) else BASELINE)]]
        sides, length = (self._trial(self.best.arm), self._trial(BASELINE)), self.pairs.block.rounds
        orders = self._orders() if self._voids > 0 else []
        return [[side for side in sides[::order] for _ in range(length)] for order in orders]

    def _trial(self, arm: int) -> Trial:
        return Trial(CONFIRM, self._arms.config(arm), arm, 1.0)

    def _orders(self) -> list[int]:
        return self.pairs.orders(self._rng)

    def burns_in(self, series: int) -> bool:
        """Say whether the next round of a series is part of a burn-in."""
        block = self.pairs.block
        return len(self._series.get(series, ())) % block.rounds < block.burn_in

    def tell(self, series: int, new: Round, late: bool) -> bool:
        """Take a round of a series, and say whether to go on with the rest."""
        self.failures = self.failures + 1 if new.bad else 0
        self._rounds.append(new)
        if new.role in ("control", "hold"):
            self._held += 1
            self._incidents.take(LONE, new, new.role, self._now)
            return False
        usable = not late and self._usable(new)
        if new.outcome == "ok" or not usable:
            self._incidents.take(LONE, new, None, self._now)
        if not usable:
            self._voids -= 1
            return False
        (own := self._series.setdefault(series, [])).append(new)
        return len(own) < self.rounds or self._complete(own)

    def _usable(self, past: Round) -> bool:
        known = past.arm == BASELINE and self._incidents.harm.baseline_at_fault
        return past.value is not None and (past.outcome == "ok" or known)

    def _complete(self, rounds: list[Round]) -> bool:
        """Take a whole pair, and say whether the others of its length are still wanted."""
        block, order = self.pairs.block, -1 if rounds[0].arm == BASELINE else 1
        measured = rounds[block.burn_in : block.rounds], rounds[-block.measured :]
        own, theirs = (fmean(past.value or 0.0 for past in side) for side in measured[::order])
        self.pairs.add(Pair(own, theirs, block, order), self._carry_over())
        return self.pairs.block == block and self.pairs.missing > 0

    def _carry_over(self) -> CarryOver | None:
        return carry_over(self._rounds, self._values(self._rounds), self.best.arm)

    def gain(self, direction: Direction) -> Gain | None:
        """Return what the pairs show, if anything."""
        if self.best.arm == BASELINE:
            same = 1.0 if self.best.value > 0 else None
            return Gain(same, same, same, 0.0, "inconclusive", 0.0, 0.0)
        return None if self.harmful else paired_gain(self.pairs.fair(), direction)


class RestartConfirmation(Confirmation):
    """For a candidate that needs a restart. Its blocks are never lengthened, for want of restarts.

    A pair begins with the side that is running, so it costs one restart. That makes the order
    AB BA AB BA, in which a steady drift cancels.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        wanted = min(self.pairs.wanted, MOST_PAIRS)
        # The system warms up after a restart before any round is measured, so that is the burn-in.
        block = Block(0, max(1, (2 * self.pairs.wanted // wanted - 1) // 2))
        self.pairs = Pairs(wanted, self._now, block)
        self.restarts, self._voids = 1, _RESTART_VOIDS
        self._harm: list[Round] = []

    def _orders(self) -> list[int]:
        if not (self.pairs.missing and self._restarts.affords_pair(self.best.arm)):
            return []
        return [1 if self._restarts.runs(LONE, self.best.arm) else -1]

    def _carry_over(self) -> None:
        return None

    def tell(self, series: int, new: Round, late: bool) -> bool:
        """Take a round. There are too few pairs to wait for a third strike, so two are enough."""
        if new.role is None and new.arm == self.best.arm and new.harmful:
            self._harm = [past for past in (*self._harm, new) if past.finding != "incident"]
            if len(self._harm) > 1 and not new.down:
                self._incidents.convict(new, self._now)
                return False
            self._voids = max(self._voids, 2)
        return super().tell(series, new, late)
