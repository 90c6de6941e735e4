"""What the core asks of bandits and partitioners, and what it gives them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, Protocol, TypeAlias, runtime_checkable

import numpy as np

from abob_core.space.space import Space
from abob_core.space.values import Array, Config, Labels, Mask, State

Direction: TypeAlias = Literal["maximize", "minimize"]
Slack: TypeAlias = tuple[float | None, ...]


@dataclass(frozen=True, slots=True)
class Decision:
    """One choice, with all that its bandit needs to learn from it, however late."""

    arm: int
    probability: float
    """The chance that `arm` had of being chosen. It is 1 for a deterministic choice, and for a
    bandit that cannot tell."""
    inner: tuple["Decision", ...] = ()
    """The decisions of the bandits that this one is made of."""
    memo: Any = None
    """Plain data for the bandit's own use."""


@dataclass(frozen=True, slots=True)
class Feedback:
    """The outcome of a decision."""

    reward: float
    """In [0, 1], where higher is always better."""
    value: float | None
    """The metric in its own units and direction, less the effect of any context signals. None for
    a penalised trial, with reward 0."""
    slack: Slack = ()
    """For each guard, how far within its limit the round stayed: about the logarithm of their
    ratio, and negative for a breach. None if that is unknown, or the guard has no scale."""
    breached: float | None = None
    """The metric of a round that was penalised for breaching a guard."""
    carried_over: tuple[tuple[int, float], ...] = ()
    """For a bandit that `Unmixes`: the earlier arms that the metric still shows, with the share of
    each. The rest is the decision's own arm."""
    settled: bool = True
    """False while the metric still follows a change. Its corrections are then only estimates."""


@dataclass(frozen=True)
class Inertia:
    """What a system's memory means for a trial, which may last several rounds."""

    information: float = 1.0
    """What a trial tells of its arm, as a share of what it would if the arm showed at once."""
    costs: Sequence[tuple[Sequence[int], float]] = ()
    """Groups of knobs, by their places in the space, each with what a change of any of them loses.
    1 is all that the system does in one trial."""


class Bandit(Protocol):
    """Chooses among arms 0..k-1. Many decisions may be pending, and return in any order."""

    def choose(self, allowed: Mask | None) -> Decision:
        """Pick an arm where `allowed` is true. At least one is; None allows all."""

    def learn(self, decision: Decision, feedback: Feedback) -> None:
        """Learn from a decision of this bandit. Called at most once for each."""

    def state(self) -> State:
        """Return a copy of all that was learnt. The core saves the generator itself."""

    def load(self, state: State) -> None:
        """Go on exactly as the bandit that gave `state` would.

        If this raises, the core builds a new bandit and teaches it the rounds in the record.
        """


@runtime_checkable
class TracksPending(Protocol):
    """Optional, for a bandit that keeps count of its pending decisions."""

    def abandon(self, decision: Decision) -> None:
        """Forget a decision that will never get feedback."""


@runtime_checkable
class Adopts(Protocol):
    """Optional, for a bandit that can learn from rounds that it did not choose.

    The planner chooses some rounds itself. A bandit without this method is not told of them.
    """

    def adopt(self, arm: int) -> Decision | None:
        """Return a decision for an arm that is about to run, or None to ignore the round.

        The decision then ends like any other, in `learn` or `abandon`.
        """


@runtime_checkable
class Recommends(Protocol):
    """Optional, for a bandit that can name the best arm better than recent averages do."""

    def recommend(self, allowed: Mask | None) -> int | None:
        """Name the best allowed arm now, or None. Changes no state and draws no random number."""


@runtime_checkable
class FollowsWorkloads(Protocol):
    """Optional, for a standalone bandit that can learn for each workload that the context shows."""

    def enter(self, workload: int) -> None:
        """Take the calls that follow to be about this workload. They are numbered from 0.

        A decision may be learnt under another than it was chosen for. The core saves which it is.
        """


@runtime_checkable
class Remembers(Protocol):
    """Optional, for a standalone bandit that can use (arm, feedback) of rounds that are past.

    Their `reward` says only whether they were clean.
    """

    def recall(self, rounds: Sequence[tuple[int, Feedback]]) -> None:
        """Take an earlier run as a prior, which may mislead. Called for each, before any choice."""

    def rejudge(self, rounds: Sequence[tuple[int, Feedback]]) -> None:
        """Forget all breaches and failures, and go by these rounds: the guards have changed."""


@runtime_checkable
class Unmixes(Protocol):
    """Optional, for a bandit that can learn from a metric which still shows earlier arms.

    It also needs `Adopts` and `Remembers`. Any other bandit hears only of rounds that have settled.
    """

    def expect(self, inertia: Inertia) -> None:
        """Plan the trials that follow for this inertia. It need not be saved in the state."""


class Domain(Protocol):
    """The whole space of a run that grows. A knob may take its own values, or its baseline's."""

    @property
    def space(self) -> Space:
        """The knobs, and all the arms so far."""

    @property
    def baseline(self) -> int | None:
        """The arm that is exactly the baseline, if there is a baseline."""

    @property
    def open(self) -> bool:
        """Whether this call of `choose` may add an arm."""

    @property
    def remaining(self) -> int | None:
        """How many more trials the run expects, this one included, if it has an end."""

    @property
    def max_changes(self) -> int | None:
        """How many knobs a trial may change, from the baseline or from a clean arm."""

    @property
    def max_step(self) -> float | None:
        """By what share of its range it may change each."""

    @property
    def constrained(self) -> bool:
        """Whether `fit` has rules to apply, or a `where`, beside rounding and the step limits."""

    def fit(self, config: Mapping[str, Any]) -> Config | None:
        """Round each value and reset inactive knobs. Return None if the result breaks a rule."""

    def add(self, config: Mapping[str, Any]) -> int | None:
        """Return the arm of `fit(config)`, made if need be, or None if it may not be.

        A new arm is allowed in this call of `choose`. An old one is as its mask says.
        """

    def hierarchy(self, parent: str, child: str) -> Bandit:
        """Build ABoB over all the arms, to take in new ones. Both bandits need `Regroups`."""


@runtime_checkable
class Proposes(Protocol):
    """Optional, for a standalone bandit that can propose any point of the space."""

    def growing(self, domain: Domain) -> Bandit:
        """Return the bandit, usually this one, for a run that grows. It is the first call."""


@runtime_checkable
class Regroups(Bandit, Protocol):
    """Optional, for a bandit in a hierarchy whose arms and clusters change."""

    def regroup(self, origins: Sequence[int]) -> None:
        """Go on with `len(origins)` arms, where arm i has the record of the old `origins[i]`."""


@runtime_checkable
class Attributes(Protocol):
    """Optional, for a growing bandit that can tell what each changed knob is worth."""

    def contributions(self, arm: int) -> Mapping[str, float]:
        """Share out an arm's gain over the baseline among its changed knobs. They sum to 1.

        It changes no state, and draws no random number from the context.
        """


class Partitioner(Protocol):
    """Groups arms into clusters."""

    def split(self, coordinates: Array, clusters: int) -> Labels:
        """Give each row an integer label. Rows with the same label form a cluster."""


@dataclass(frozen=True, kw_only=True)
class BanditContext:
    """What a bandit's factory is given."""

    coordinates: Array
    """One read-only row for each arm, in the unit cube. A parent gets its clusters' centroids."""
    columns: tuple[int, ...]
    """The knob that each column belongs to. An unordered choice spans several columns."""
    rng: np.random.Generator
    """The only source of randomness that a bandit may use."""
    options: Any
    """An instance of the descriptor's options class, or None."""
    direction: Direction
    horizon: int | None
    """How many rounds this bandit can expect, where that is known."""
    baseline: int | None
    """The arm nearest to the baseline, if there is one among these arms."""
    report: Callable[[str, Mapping[str, Any]], None]
    """Announce an event, such as `report("change", {})`, to the run log and the display."""
    bandit: Callable[[str], Bandit]
    """Build the named bandit over these same arms."""
    hierarchy: Callable[[str, str], Bandit]
    """Build ABoB from the named parent and child, over these arms and the run's clusters."""

    @property
    def arms(self) -> int:
        """The number of arms."""
        return len(self.coordinates)


@dataclass(frozen=True, kw_only=True)
class PartitionerContext:
    """What a partitioner's factory is given."""

    rng: np.random.Generator
    options: Any
