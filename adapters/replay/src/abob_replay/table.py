"""A table's rewards: the workloads take turns, and each round draws one of the repeats."""

from array import array

import numpy as np

from abob_core import Array, Direction, Labels

_SHORTEST = 1000
_BITS = 2**64 - 1


class Table:
    """Arms and workloads are numbered from 0, and every pair of them has a value."""

    def __init__(
        self, arms: Labels, workloads: Labels, values: Array, phase: int, direction: Direction
    ) -> None:
        self._arms, self._workloads = int(arms.max()) + 1, int(workloads.max()) + 1
        self._phase = phase
        self.length = max(_SHORTEST, self._workloads * phase)
        cells = workloads * self._arms + arms
        repeats = np.bincount(cells)
        starts = np.concatenate([[0], np.cumsum(repeats)])
        ordered = values[np.lexsort((values, cells))]
        # One item is read several times faster from these than from numpy's arrays.
        self._values = array("d", ordered.tobytes())
        self._starts = array("q", starts.astype(np.int64).tobytes())
        self._means = (np.add.reduceat(ordered, starts[:-1]) / repeats).reshape(-1, self._arms)
        scores = self._means if direction == "maximize" else -self._means
        self._gaps = scores.max(axis=1, keepdims=True) - scores

    def sample(self, arm: int, step: int, seed: int) -> float:
        """Return one of the arm's repeats under the workload of that step."""
        cell = step // self._phase % self._workloads * self._arms + arm
        start = self._starts[cell]
        repeats = self._starts[cell + 1] - start
        if repeats == 1:
            return self._values[start]
        # SplitMix64's mixer: a generator's state would make a draw depend on those before it.
        bits = (seed + (int(step) * self._arms + int(arm)) * 0x9E3779B97F4A7C15) & _BITS
        bits = ((bits ^ (bits >> 30)) * 0xBF58476D1CE4E5B9) & _BITS
        bits = ((bits ^ (bits >> 27)) * 0x94D049BB133111EB) & _BITS
        return self._values[start + (bits * repeats >> 64)]

    def means(self) -> Array:
        """Return each arm's mean over `length` rounds."""
        return self._turns(self.length) @ self._means / self.length

    def gaps(self, arms: Labels) -> Array:
        """Given the arm of every round, return how far each fell short of that round's best."""
        workloads = np.arange(len(arms)) // self._phase % self._workloads
        gaps: Array = self._gaps[workloads, arms]
        return gaps

    def least_fixed_gaps(self, counts: Labels) -> Array:
        """For each count of rounds, return the least sum of gaps that any one arm has."""
        return np.array([(self._turns(count) @ self._gaps).min() for count in counts.tolist()])

    def _turns(self, rounds: int) -> Array:
        cycles, rest = divmod(rounds, self._phase * self._workloads)
        begun = np.clip(rest - self._phase * np.arange(self._workloads), 0, self._phase)
        return np.asarray(cycles * self._phase + begun, dtype=float)
