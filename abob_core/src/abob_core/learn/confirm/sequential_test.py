"""Confirms gains while a run goes on, with at most a 5% chance that any claim is ever false.

Now and then a pair of blocks runs a candidate and the baseline, in random order. If it is no
better, that order alone makes it win at most half of the pairs, whatever the drift. So a bet on
its wins is a supermartingale, which by Ville's inequality ever reaches 1/α with a chance of at most
α. The k-th candidate gets α = 0.05 / (k (k + 1)), and those sum to 0.05.

The candidate is mostly running already, so only the baseline would pay for a change. A pair
therefore opens with a burn-in of the side that goes second, and each block has one too.
"""

import math
from collections.abc import Callable

import numpy as np
from msgspec import Struct

from abob_core.learn.confirm.gain import Gain, median_gain
from abob_core.learn.rounds import BASELINE, Role, Round
from abob_core.plugin.learner_protocols import Direction

_ALPHA = 0.05
PROOF_ROLES = "proof", "burn-in"
_SPACING = 3
"""A pair begins after so many times its own length, so the baseline has a sixth of the rounds."""
_SLACK = 1.5
"""Pairs no longer count if a change turns out to take so many times their burn-in."""
_LEAST_WAIT, _MOST_WAIT = 40, 2000
"""The next candidate waits for a quarter of the run's age, within these bounds."""
_FUTILE, _MOST_PAIRS = 10, 150
"""A candidate is given up if it has no lead after 10 pairs, or no proof after 150."""


def _losses_allowed(pairs: int, alpha: float) -> int:
    """Return how many pairs a winner may have lost, or -1 if there are too few to tell.

    The bet is the mean likelihood ratio over all chances of winning from a half to 1.
    """
    ways = 2 ** (pairs + 1)
    for losses in range(pairs // 2 + 1):
        ways -= math.comb(pairs + 1, losses)
        if alpha * ways < (pairs + 1) * math.comb(pairs, losses):
            return losses - 1
    return pairs // 2


class _Case(Struct):
    """Where the test stands for one workload."""

    due: int
    """The step from which the next pair may begin."""
    candidate: int | None = None
    alpha: float = 0.0
    pairs: list[tuple[float, float]] = []
    confirmed: int | None = None
    gain: Gain | None = None
    doubted: bool = False
    """Whether the system has changed since the confirmation."""
    burn_in: int = 1
    shown_with: int = 1
    """The burn-in of the candidate's first pair, and that of the confirmed arm's."""


class _Pair(Struct):
    workload: int
    candidate: int
    waiting: list[int]
    """The arms of the rounds that are yet to be handed out, the next one last."""
    values: dict[str, float] = {}
    burn_in: int = 1

    def next(self) -> tuple[int, Role]:
        """Hand out a round. The last of each side's block is measured."""
        measured = len(self.waiting) in (1, self.burn_in + 2)
        return self.waiting.pop(), "proof" if measured else "burn-in"


class SequentialTest(Struct):
    """Each workload has its own candidate, and its own confirmed arm."""

    cases: dict[int, _Case] = {}
    pairs: dict[str, _Pair] = {}
    """The pairs that are under way, by host."""
    candidates: int = 0

    def confirmed(self, workload: int) -> tuple[int, Gain] | None:
        """Return the arm that was last shown to beat the baseline, and by how much."""
        case = self.cases.get(workload)
        if case is None or case.confirmed is None or case.gain is None:
            return None
        return case.confirmed, case.gain

    def ask(
        self,
        host: str,
        workload: int,
        now: int,
        best: Callable[[], int | None],
        burn_in: Callable[[int], int],
        rng: np.random.Generator,
    ) -> tuple[int, Role] | None:
        """Return what a host is to run for the test, if anything.

        `best` gives a candidate, and `burn_in` the rounds that a change to or from it takes.
        """
        if (pair := self.pairs.get(host)) is None:
            case = self.cases.setdefault(workload, _Case(now + _LEAST_WAIT))
            if now < case.due or (arm := self._candidate(case, now, best)) is None:
                return None
            wait, (second, first) = max(burn_in(arm), 1), rng.permutation([arm, BASELINE]).tolist()
            arms = [second] * (wait + 1) + [first] * (wait + 1) + [second] * wait
            pair = self.pairs[host] = _Pair(workload, arm, arms, burn_in=wait)
            case.due = now + _SPACING * len(arms)
            if not case.pairs or wait > _SLACK * case.burn_in:
                case.pairs, case.burn_in = [], wait
        return pair.next() if pair.waiting else None

    def _candidate(self, case: _Case, now: int, best: Callable[[], int | None]) -> int | None:
        if case.candidate is None:
            arm = best()
            if arm is None:
                case.confirmed = None
            if arm is None or (arm == case.confirmed and not case.doubted):
                case.due = now + _LEAST_WAIT
                return None
            self.candidates += 1
            case.alpha = _ALPHA / (self.candidates * (self.candidates + 1))
            case.candidate, case.pairs = arm, []
        return case.candidate

    def tell(
        self, new: Round, usable: bool, now: int, direction: Direction
    ) -> tuple[int, Gain] | None:
        """Take a round of a pair, and return what it confirms. One that is not usable voids it."""
        if (pair := self.pairs.get(new.host)) is None or new.arm not in (pair.candidate, BASELINE):
            return None
        if not usable or new.value is None or new.workload != pair.workload:
            del self.pairs[new.host]
            return None
        if new.role == "proof":
            pair.values["theirs" if new.arm == BASELINE else "own"] = new.value
        if len(pair.values) < 2:
            return None
        del self.pairs[new.host]
        if (case := self.cases[pair.workload]).candidate != pair.candidate:
            return None
        case.pairs.append((pair.values["own"], pair.values["theirs"]))
        return self.confirmed(pair.workload) if _decide(case, now, direction) else None

    def doubt(self, workload: int, now: int) -> None:
        """Note that the system has changed, so that what was confirmed must be shown again."""
        if (case := self.cases.get(workload)) is not None:
            case.doubted, case.due = True, min(case.due, now + _LEAST_WAIT)

    def outdate(self, burn_in: Callable[[int], int]) -> None:
        """Withdraw what was confirmed with blocks that have turned out to be too short."""
        for case in self.cases.values():
            if case.confirmed is not None and burn_in(case.confirmed) > _SLACK * case.shown_with:
                case.confirmed = None

    def drop(self, arm: int) -> None:
        """Forget an arm that was found at fault."""
        for case in self.cases.values():
            case.candidate = None if case.candidate == arm else case.candidate
            case.confirmed = None if case.confirmed == arm else case.confirmed
        self.pairs = {host: pair for host, pair in self.pairs.items() if pair.candidate != arm}


def _decide(case: _Case, now: int, direction: Direction) -> bool:
    """End a candidate's test if its pairs allow that, and say whether it has won."""
    sign, count = 1 if direction == "maximize" else -1, len(case.pairs)
    losses = sum(sign * (own - theirs) <= 0 for own, theirs in case.pairs)
    allowed = _losses_allowed(count, case.alpha)
    gain = median_gain(case.pairs, allowed, direction) if losses <= allowed else None
    if won := gain is not None and gain.verdict == "better":
        case.confirmed, case.gain, case.doubted = case.candidate, gain, False
        case.shown_with = case.burn_in
    elif count < _FUTILE or (count < _MOST_PAIRS and 2 * losses < count):
        return False
    elif case.doubted:
        case.confirmed = None
    case.candidate, case.pairs = None, []
    case.due = now + min(max(now // 4, _LEAST_WAIT), _MOST_WAIT)
    return won
