"""What goes to a host and what comes back: a trial, and the observation of it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Literal, TypeAlias

from abob_core.space.values import Config

BASELINE = -1
"""The `arm` of a trial that runs the baseline."""
CONFIRM, CHECK = -1, -2
"""The `id` of a trial that is no step: one of the confirmation, or a check of a host's baseline."""

Metrics: TypeAlias = Mapping[str, float]
Outcome: TypeAlias = Literal["ok", "breach", "refused", "missing", "discarded"]
HARMFUL, BAD = ("breach", "refused"), ("breach", "refused", "missing")


@dataclass(frozen=True, slots=True)
class Trial:
    """A configuration to try."""

    id: int
    config: Config
    arm: int
    probability: float
    reference: Callable[[Metrics], Metrics] | None = field(default=None, compare=False, repr=False)
    """For guards against the baseline. It takes the round's metrics, and returns what the baseline
    would have measured under the same load. It can be pickled."""


@dataclass(frozen=True, slots=True)
class Observation:
    """The facts of one round. The planner decides who is to blame for them."""

    outcome: Outcome
    value: float | None = None
    metrics: Metrics = field(default_factory=dict)
    detail: str = ""
    effective: Config | None = None
    """What was read back, where that differs from what was asked."""
    told: float | None = None
    """What to tell the learner instead of `value`, in the same units."""
    host: str | None = None
    late: bool = False
    """It came after its trial had been given up."""
    down: bool = False
    """The system or its host went down while the trial was in force."""
    judged: bool = field(default=False, compare=False)
    """The outcome already covers every guard."""

    @property
    def harmful(self) -> bool:
        """Whether the configuration breached a guard, was refused or broke the system."""
        return self.outcome in HARMFUL

    @property
    def bad(self) -> bool:
        """Whether it was harmful, or gave no measurement."""
        return self.outcome in BAD


@dataclass(frozen=True)
class Estimate:
    """The configuration that seems best, with its mean metric over recent samples."""

    config: Config
    arm: int
    value: float
    samples: int
