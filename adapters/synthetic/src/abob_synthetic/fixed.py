"""The scenarios in which each arm stays the same distance behind the best."""

import math
from bisect import bisect_right
from collections.abc import Sequence
from itertools import accumulate

import numpy as np

from abob_core import Array, Labels, Regret
from abob_synthetic.lattice import Lattice

_GROWTH = 1.6
_PHASE_ENDS = list(accumulate(math.floor(_GROWTH**phase) for phase in range(100)))


class _Steady:
    def __init__(self, means: Array) -> None:
        self._means: list[float] = means.tolist()
        self._gaps: Array = means.max() - means

    def mean(self, arm: int, step: int) -> float:
        """Return the arm's mean reward at this step."""
        return self._means[arm]

    def averages(self, steps: int) -> Array:
        """Return each arm's mean reward over the first `steps`."""
        return np.array(self._means)

    def regret(self, arms: Labels, at: Sequence[int]) -> list[Regret]:
        """Sum the gaps. The best arm never changes, so both kinds of regret are the same."""
        lost = np.concatenate([[0.0], self._gaps[arms].cumsum()])
        return [Regret(total, total) for total in lost[list(at)].tolist()]


class FixedOptimum(_Steady):
    """An arm's mean is 1 less its distance from the cube's centre."""

    def __init__(self, lattice: Lattice) -> None:
        super().__init__(lattice.rewards(lattice.centre[None])[0])


class Needle(_Steady):
    """One arm's mean is (1 + gap) / 2, and every other's (1 - gap) / 2."""

    def __init__(self, arms: int, best: int, gap: float) -> None:
        super().__init__((1 - gap) / 2 + gap * (np.arange(arms) == best))
        self._gap = gap


class Phases(Needle):
    """The needle and the rest switch between (gap, 0) and (1, 1 - gap), in ever longer phases."""

    def mean(self, arm: int, step: int) -> float:
        """Return the needle's mean, moved down in even phases and up in odd ones."""
        high = bisect_right(_PHASE_ENDS, step) % 2
        return self._means[arm] + (high - 0.5) * (1 - self._gap)

    def averages(self, steps: int) -> Array:
        """Weigh the two levels by the rounds spent at each."""
        lengths = np.diff([0, *(min(end, steps) for end in _PHASE_ENDS)])
        high = float(lengths[1::2].sum()) / steps
        return np.array([mean + (high - 0.5) * (1 - self._gap) for mean in self._means])
