"""The closing confirmation: the recommendation against the baseline, on fresh rounds.

The rounds that made an arm look best cannot also prove it, as luck is part of why it won.
"""

import numpy as np

from abob_core.learn.gain import Gain, paired_gain
from abob_core.learn.observation import BASELINE, CONFIRM, Observation
from abob_core.learn.trials import Estimate, Trial
from abob_core.plugin.learner_protocols import Direction
from abob_core.space.values import Config

_FEWEST_PAIRS = 6
"""Even when the time is up."""


class Confirmation:
    """One candidate's pairs of rounds. The two of a pair run back to back, in random order."""

    def __init__(
        self, best: Estimate, baseline: Config, pairs: int, rng: np.random.Generator
    ) -> None:
        self.best = best
        self.harmed = False
        """Whether the candidate breached a guard or was refused, which ends its confirmation."""
        self.over = self._is_baseline = best.config == baseline
        self._sides = (
            Trial(CONFIRM, best.config, best.arm, 1.0),
            Trial(CONFIRM, baseline, BASELINE, 1.0),
        )
        self._wanted, self._tries = pairs, 2 * pairs
        self._rng = rng
        self._pairs: list[tuple[float, float]] = []
        self._values: dict[int, dict[int, float | None]] = {}

    def ask(self) -> list[list[Trial]]:
        """Return the pairs that are still wanted, to be run before the next call."""
        count = 0 if self.over else min(self._tries, self._wanted - len(self._pairs))
        self._tries -= count
        self._values = {}
        orders = (self._rng.permutation(2).tolist() for _ in range(count))
        return [[self._sides[side] for side in order] for order in orders]

    def counts(self, trial: Trial, seen: Observation) -> bool:
        """Say whether a round bears on the candidate. Harm does, however late it is reported."""
        return not seen.late or (trial.arm == self.best.arm and seen.harmful)

    def tell(self, number: int, trial: Trial, seen: Observation, overdue: bool) -> None:
        """Take a round of the pair with this number. `overdue` says that the time is up."""
        if trial.arm == self.best.arm and seen.harmful:
            self.over = self.harmed = True
            return
        pair = self._values.setdefault(number, {})
        pair[trial.arm] = seen.value
        if len(pair) == 2:
            own, theirs = pair[self.best.arm], pair[BASELINE]
            if own is not None and theirs is not None:
                self._pairs.append((own, theirs))
            self.over = overdue and len(self._pairs) >= _FEWEST_PAIRS

    def gain(self, direction: Direction) -> Gain | None:
        """Return what the pairs show, if anything."""
        if self._is_baseline:
            same = 1.0 if self.best.value > 0 else None
            return Gain(same, same, same, 0.0, "inconclusive", 0.0, 0.0)
        return None if self.harmed else paired_gain(self._pairs, direction)
