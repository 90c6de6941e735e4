"""The confirmation of an arm that differs from the baseline in a knob that needs a restart."""

from statistics import fmean

from abob_core.learn.confirm.closing import Confirmation
from abob_core.learn.observation import BASELINE, Observation
from abob_core.learn.restarts import MOST_PAIRS
from abob_core.learn.trials import Trial

_VOIDS = 2


class BlockConfirmation(Confirmation):
    """A few pairs, each side of which is the mean of some rounds in a row.

    A pair begins with the side that is running, so it costs one restart. That makes the order
    AB BA AB BA, in which a steady drift cancels.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        self._wanted, self._voids = min(self.pairs, MOST_PAIRS), _VOIDS
        # One round of a pair's share goes to the warm-up after its restart.
        self.rounds = 2 * max(1, (2 * self.pairs // self._wanted - 1) // 2)
        self.restarts = 1
        self._values: dict[int, list[float]] = {}
        self._harmed = False

    def ask(self) -> list[list[Trial]]:
        """Return one pair, if there are restarts left for it."""
        if self.holding is not None:
            return super().ask()
        restarts, self._values = self.referee.restarts, {self.best.arm: [], BASELINE: []}
        ended = self.over or self._voids <= 0 or len(self._pairs) == self._wanted
        if ended or not restarts.affords_pair(self.best.arm):
            return []
        sides = self.sides if restarts.runs(None, self.best.arm) else self.sides[::-1]
        return [[side for side in sides for _ in range(self.rounds // 2)]]

    def tell(self, number: int, trial: Trial, seen: Observation) -> bool:
        """Take an assessed round. A bad one voids its pair, and harm a second time ends all."""
        if self.holding is not None or seen.late:
            return super().tell(number, trial, seen)
        self.failures = self.failures + 1 if seen.bad else 0
        at_fault = trial.arm == BASELINE and self.referee.blame.baseline_at_fault
        if seen.value is None or not (seen.outcome == "ok" or at_fault):
            self._voids -= 1
            if trial.arm != BASELINE and seen.harmful:
                if self._harmed or seen.down:
                    self.over, self.harm = True, seen
                self._harmed = True
                self._voids = max(self._voids, 1)
            return False
        self._values[trial.arm].append(seen.value)
        if sum(map(len, self._values.values())) == self.rounds:
            own, theirs = map(fmean, self._values.values())
            self._pairs.append((own, theirs))
        return True
