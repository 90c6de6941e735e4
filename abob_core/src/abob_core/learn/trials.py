"""What a tuner hands out, and the checks of what it is handed."""

import copy
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from abob_core.errors import AbobError
from abob_core.learn.observation import Role
from abob_core.plugin.learner_protocols import Decision
from abob_core.space.space import Space
from abob_core.space.values import Config, plain_value


@dataclass(frozen=True, slots=True)
class Trial:
    """A configuration to try."""

    id: int
    config: Config
    arm: int
    probability: float


@dataclass(slots=True)
class Pending:
    """What the planner keeps of a trial that it has handed out."""

    decision: int | None
    """The learner's own trial, if the learner is to hear of it."""
    arm: int
    probability: float
    role: Role | None = None
    host: str | None = None
    workload: int = 0


@dataclass(frozen=True)
class Estimate:
    """The configuration that seems best, with its mean metric over recent samples."""

    config: Config
    arm: int
    value: float
    samples: int


def check_metric(value: Any) -> float:
    """Return a metric as a finite float."""
    try:
        if math.isfinite(value):
            return float(value)
    except (TypeError, OverflowError):
        pass
    raise AbobError(
        f"a metric must be a finite number, not {value!r}; discard a trial that was not measured"
    )


def check_context(context: Any) -> dict[str, float]:
    """Return signals by name, without those that are None or not finite, which are missing."""
    try:
        return {str(k): float(v) for k, v in context.items() if v is not None and math.isfinite(v)}
    except (AttributeError, TypeError, OverflowError):
        example = "such as {'load': 1200}"
        raise AbobError(f"context takes numbers by name, {example}, not {context!r}") from None


def check_baseline(baseline: Mapping[str, Any], space: Space) -> Config:
    """Return a baseline as plain values. It may lie outside the space."""
    if not isinstance(baseline, Mapping) or set(baseline) != set(space.names):
        raise AbobError(f"the baseline must give a value for just these knobs: {list(space.names)}")
    return {name: plain_value(name, baseline[name]) for name in space.names}


def flatten(decision: Decision) -> list[Any]:
    """Return a decision as plain data."""
    inner = [flatten(part) for part in decision.inner]
    return [int(decision.arm), float(decision.probability), inner, copy.deepcopy(decision.memo)]


def unflatten(flat: list[Any]) -> Decision:
    """Rebuild the decision that `flatten` gave."""
    arm, probability, inner, memo = flat
    return Decision(arm, probability, tuple(map(unflatten, inner)), copy.deepcopy(memo))
