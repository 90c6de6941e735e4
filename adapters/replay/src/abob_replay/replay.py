"""The adapter: recorded measurements, as the core's `Simulation`."""

from collections.abc import Sequence

import numpy as np

from abob_core import Array, Labels, Metric, Regret, Space, SystemContext
from abob_replay.loading import holds_run, load, load_for_run


class Replay:
    """One seed's view of a recording. Building another of the same file reads nothing again."""

    def __init__(self, context: SystemContext) -> None:
        if context.run_dir is not None and holds_run(context.run_dir):
            recording = load_for_run(context.options, context.metric, context.run_dir)
        else:
            recording = load(context.options, context.metric, context.direction)
        self._space, self._metric, self._rewards = recording
        self._seed = int(context.rng.integers(2**63))

    def space(self) -> Space:
        """Return the configurations that were measured, sorted by their values, or the run's."""
        return self._space

    def metrics(self) -> Sequence[Metric]:
        """Return the one metric that is replayed."""
        return [self._metric]

    def length(self) -> int:
        """Return the rounds of a whole trace, or enough to meet each workload of a table."""
        return self._rewards.length

    def sample(self, arm: int, step: int) -> float:
        """Return what `arm` gives in round `step`."""
        return self._rewards.sample(arm, step, self._seed)

    def means(self) -> Array:
        """Return each arm's expected metric over `length` rounds."""
        return self._rewards.means()

    def regret(self, arms: Labels, at: Sequence[int]) -> Sequence[Regret]:
        """Return the regret, from expected values, after each count of rounds in `at`."""
        counts = np.asarray(at, dtype=np.intp)
        gaps = self._rewards.gaps(np.asarray(arms, dtype=np.intp))
        dynamic = np.concatenate([[0.0], np.cumsum(gaps)])[counts]
        # The best fixed arm is the one that itself falls least short of each moment's best.
        fixed = dynamic - self._rewards.least_fixed_gaps(counts)
        return list(map(Regret, fixed.tolist(), dynamic.tolist()))
