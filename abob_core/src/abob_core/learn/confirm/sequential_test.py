"""Confirms gains while a run goes on, with at most a 5% chance that any claim is ever false.

Now and then a pair of rounds runs a candidate and the baseline, in random order. If it is no
better, that order alone makes it win at most half of the pairs, whatever the drift. So a bet on
its wins is a supermartingale, which by Ville's inequality ever reaches 1/α with a chance of at most
α. The k-th candidate gets α = 0.05 / (k (k + 1)), and those sum to 0.05.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field

import numpy as np

from abob_core.learn.confirm.gain import Gain, median_gain
from abob_core.learn.observation import BASELINE
from abob_core.plugin.learner_protocols import Direction
from abob_core.space.datatypes import State

_ALPHA = 0.05
_EVERY = 10
"""Steps from one pair to the next, so a proof takes at most a fifth of the rounds."""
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


@dataclass
class _Case:
    """Where one workload stands."""

    due: int
    """The step from which the next pair may begin."""
    candidate: int | None = None
    alpha: float = 0.0
    pairs: list[Sequence[float]] = field(default_factory=list)
    confirmed: int | None = None
    gain: State | None = None
    doubted: bool = False
    """Whether the system has changed since the confirmation."""


@dataclass
class _Pair:
    workload: int
    candidate: int
    waiting: list[int]
    values: dict[str, float | None] = field(default_factory=dict)


class Proofs:
    """Each workload has its own candidate, and its own confirmed arm."""

    def __init__(self, direction: Direction, rng: np.random.Generator) -> None:
        self._direction, self._rng = direction, rng
        self._cases: dict[int, _Case] = {}
        self._pairs: dict[str | None, _Pair] = {}
        self._candidates = 0

    @property
    def under_way(self) -> bool:
        """Whether a pair has begun and not ended."""
        return bool(self._pairs)

    def confirmed(self, workload: int) -> tuple[int, Gain] | None:
        """Return the arm that was last shown to beat the baseline, and by how much."""
        case = self._cases.get(workload)
        if case is None or case.confirmed is None or case.gain is None:
            return None
        return case.confirmed, Gain(**case.gain)

    def ask(
        self, host: str | None, workload: int, now: int, best: Callable[[], int | None]
    ) -> int | None:
        """Return the arm that a host is to run for a proof, if any. `best` gives a candidate."""
        if (pair := self._pairs.get(host)) is None:
            case = self._cases.setdefault(workload, _Case(now + _LEAST_WAIT))
            if now < case.due or (arm := self._candidate(case, now, best)) is None:
                return None
            case.due = now + _EVERY
            order = self._rng.permutation([arm, BASELINE]).tolist()
            pair = self._pairs[host] = _Pair(workload, arm, order)
        return pair.waiting.pop() if pair.waiting else None

    def _candidate(self, case: _Case, now: int, best: Callable[[], int | None]) -> int | None:
        if case.candidate is None:
            arm = best()
            if arm is None:
                case.confirmed = None
            if arm is None or (arm == case.confirmed and not case.doubted):
                case.due = now + _LEAST_WAIT
                return None
            self._candidates += 1
            case.alpha = _ALPHA / (self._candidates * (self._candidates + 1))
            case.candidate, case.pairs = arm, []
        return case.candidate

    def tell(
        self, host: str | None, arm: int, workload: int, value: float | None, now: int
    ) -> tuple[int, Gain] | None:
        """Take a round of a pair, with no value if it was bad. Return what it confirms."""
        if (pair := self._pairs.get(host)) is None or arm not in (pair.candidate, BASELINE):
            return None
        pair.values["theirs" if arm == BASELINE else "own"] = value
        void, case = value is None or workload != pair.workload, self._cases[pair.workload]
        if void or len(pair.values) == 2:
            del self._pairs[host]
        if void or len(pair.values) < 2 or case.candidate != pair.candidate:
            return None
        case.pairs.append([pair.values["own"] or 0.0, pair.values["theirs"] or 0.0])
        return self.confirmed(workload) if self._decide(case, now) else None

    def _decide(self, case: _Case, now: int) -> bool:
        sign, count = 1 if self._direction == "maximize" else -1, len(case.pairs)
        losses = sum(sign * (own - theirs) <= 0 for own, theirs in case.pairs)
        allowed = _losses_allowed(count, case.alpha)
        gain = median_gain(case.pairs, allowed, self._direction) if losses <= allowed else None
        won = gain is not None and gain.verdict == "better"
        if gain is not None and won:
            case.confirmed, case.gain, case.doubted = case.candidate, asdict(gain), False
        elif count < _FUTILE or (count < _MOST_PAIRS and 2 * losses < count):
            return False
        elif case.doubted:
            case.confirmed = None
        case.candidate, case.pairs = None, []
        case.due = now + min(max(now // 4, _LEAST_WAIT), _MOST_WAIT)
        return won

    def doubt(self, workload: int, now: int) -> None:
        """Note that the system has changed: what was confirmed must be shown again."""
        if (case := self._cases.get(workload)) is not None:
            case.doubted, case.due = True, min(case.due, now + _LEAST_WAIT)

    def drop(self, arm: int) -> None:
        """Forget an arm that was found at fault."""
        for case in self._cases.values():
            case.candidate = None if case.candidate == arm else case.candidate
            case.confirmed = None if case.confirmed == arm else case.confirmed
        self._pairs = {host: pair for host, pair in self._pairs.items() if pair.candidate != arm}

    def state(self) -> State:
        """Return all of it as plain data. The generator is the planner's."""
        return {
            "cases": [[workload, asdict(case)] for workload, case in self._cases.items()],
            "pairs": [[host, asdict(pair)] for host, pair in self._pairs.items()],
            "candidates": self._candidates,
        }

    def load(self, state: State) -> None:
        """Go on from `state`."""
        self._cases = {workload: _Case(**case) for workload, case in state["cases"]}
        self._pairs = {host: _Pair(**pair) for host, pair in state["pairs"]}
        self._candidates = state["candidates"]
