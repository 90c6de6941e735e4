"""A scenario's mean rewards, as a simulation with Bernoulli rewards."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from abob_core import AbobError, Array, Labels, Metric, Regret, Space, SystemContext, option
from abob_synthetic.fixed import FixedOptimum, Needle, Phases
from abob_synthetic.lattice import Lattice
from abob_synthetic.traveling import TravelingOptimum

_BITS = 2**64 - 1


@dataclass(frozen=True)
class SyntheticOptions:
    """The `[synthetic]` table."""

    scenario: Literal["needle", "phases", "metric", "traveling"] = option(
        "metric", help="Which of the paper's scenarios to simulate."
    )
    gap: float = option(0.1, minimum=0, help="needle, phases: the best arm's lead, up to 1.")
    dimensions: int = option(2, minimum=1, help="metric, traveling: the number of knobs.")
    sigma: float = option(
        0.001, minimum=0, help="traveling: the deviation of the optimum's step along each axis."
    )


class Synthetic:
    """Pays 1 with the arm's mean as its chance, and otherwise 0. Regret comes from the means."""

    def __init__(self, context: SystemContext) -> None:
        options: SyntheticOptions = context.options
        if options.gap > 1:
            raise AbobError(f"synthetic.gap: must be at most 1, not {options.gap:g}")
        if context.direction == "minimize":
            raise AbobError("the synthetic scenarios pay a reward to maximize; drop --minimize")
        self._arms = arms = context.arms
        self._key = int(context.rng.integers(2**63))
        needle = options.scenario in ("needle", "phases")
        self._length = 10**6 if needle else 10**5
        self._lattice = Lattice(arms, 1 if needle else options.dimensions)
        self._scenario: Needle | FixedOptimum | TravelingOptimum
        if needle:
            kind = Needle if options.scenario == "needle" else Phases
            self._scenario = kind(arms, int(context.rng.integers(arms)), options.gap)
        elif options.scenario == "metric":
            self._scenario = FixedOptimum(self._lattice)
        else:
            self._scenario = TravelingOptimum(self._lattice, options.sigma, self._key)

    def metrics(self) -> Sequence[Metric]:
        """Return the one metric."""
        return [Metric("reward", range=(0.0, 1.0))]

    def space(self) -> Space:
        """Return the lattice's points, with the knobs x1, x2 and so on."""
        points = self._lattice.points.tolist()
        return Space.from_configs({f"x{i}": x for i, x in enumerate(row, 1)} for row in points)

    def length(self) -> int:
        """Return the paper's number of rounds."""
        return self._length

    def sample(self, arm: int, step: int) -> float:
        """Toss the coin of this arm and step."""
        # SplitMix64 gives any place in its stream at once, so no toss depends on an earlier one.
        bits = (self._key + (step * self._arms + arm) * 0x9E3779B97F4A7C15) & _BITS
        bits = (bits ^ bits >> 30) * 0xBF58476D1CE4E5B9 & _BITS
        bits = (bits ^ bits >> 27) * 0x94D049BB133111EB & _BITS
        return 1.0 if (bits >> 11) * 2.0**-53 < self._scenario.mean(arm, step) else 0.0

    def means(self) -> Array:
        """Return each arm's mean reward over `length` rounds."""
        return self._scenario.averages(self._length)

    def regret(self, arms: Labels, at: Sequence[int]) -> Sequence[Regret]:
        """Return the regret after each count of rounds in `at`."""
        return self._scenario.regret(arms, at)
