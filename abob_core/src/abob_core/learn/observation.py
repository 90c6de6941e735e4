"""What came of a trial."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, TypeAlias

from abob_core.space.values import Config

BASELINE = -1
"""The `arm` of a trial that runs the baseline."""
CONFIRM, CHECK = -1, -2
"""The `id` of a trial that is no step: one of the confirmation, or a check of a host's baseline."""

Outcome: TypeAlias = Literal["ok", "breach", "refused", "missing", "discarded"]
Role: TypeAlias = Literal["control", "hold", "rest", "reference", "proof"]
"""Why the planner ran a round that neither the learner nor chance chose: to see who is at fault, to
sit out an incident, because it is outside the hours, for a guard's baseline figure, or to confirm a
gain as the run goes."""


@dataclass(frozen=True, slots=True)
class Observation:
    """The facts of one round. The planner decides who is to blame for them."""

    outcome: Outcome
    value: float | None = None
    metrics: Mapping[str, float] = field(default_factory=dict)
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

    @property
    def harmful(self) -> bool:
        """Whether the configuration breached a guard, was refused or broke the system."""
        return self.outcome in ("breach", "refused")

    @property
    def bad(self) -> bool:
        """Whether it was harmful, or gave no measurement."""
        return self.outcome not in ("ok", "discarded")
