"""What the core asks of bandits and partitioners, and what it gives them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, Protocol, TypeAlias, runtime_checkable

import numpy as np

from abob_core.space.datatypes import Array, Labels, Mask, State

Direction: TypeAlias = Literal["maximize", "minimize"]


@dataclass(frozen=True, slots=True)
class Decision:
    """One choice, with all that its bandit needs to learn from it, however late."""

    arm: int
    probability: float
    """The chance that `arm` had of being chosen; 1 for a deterministic choice."""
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
    """The metric in its own units and direction. None for a penalised trial, with reward 0."""


class Bandit(Protocol):
    """Chooses among arms 0..k-1. Many decisions may be pending, and return in any order."""

    def choose(self, allowed: Mask | None) -> Decision:
        """Pick an arm where `allowed` is true. At least one is; None allows all."""

    def learn(self, decision: Decision, feedback: Feedback) -> None:
        """Learn from a decision of this bandit. Called at most once for each."""

    def state(self) -> State:
        """Return a copy of all that was learnt. The core saves the generator itself."""

    def load(self, state: State) -> None:
        """Go on exactly as the bandit that gave `state` would."""


@runtime_checkable
class TracksPending(Protocol):
    """Optional, for a bandit that keeps count of its pending decisions."""

    def abandon(self, decision: Decision) -> None:
        """Forget a decision that will never get feedback."""


@runtime_checkable
class Recommends(Protocol):
    """Optional, for a bandit that can name the best arm better than recent averages do."""

    def recommend(self, allowed: Mask | None) -> int | None:
        """Name the best allowed arm now, or None. Changes no state and draws no random number."""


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
