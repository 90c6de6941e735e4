"""The chance that a round is clean: that it neither fails nor breaches a guard."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import expit

from abob_core import Array, Feedback, State
from abob_gp import settings
from abob_gp.arms import Arms
from abob_gp.cells import VALUE, table
from abob_gp.kernel import Inputs
from abob_gp.model import Model

_SUCCESS = 0.5
_WIDEST = 4.0
"""Beyond a factor of e⁴ from a limit, only the side matters."""


def chance_above_zero(mean: Array, variance: Array) -> Array:
    """Use a logistic law. Like the model's errors, it has heavier tails than a normal one."""
    chance: Array = expit(mean * (math.pi / math.sqrt(3)) / np.sqrt(variance + 1e-300))
    return chance


def failed(feedback: Feedback) -> bool:
    """Say whether a round failed, or breached a guard that has no slack to be modelled."""
    explained = any(slack is not None and slack <= 0 for slack in feedback.slack)
    return feedback.value is None and not explained


def _margins(feedback: Feedback) -> list[float | None]:
    """Return the round's success, and each guard's slack. Each is above 0 if it went well."""
    margins: list[float | None] = [-_SUCCESS if failed(feedback) else _SUCCESS]
    for slack in feedback.slack:
        side = 1 if feedback.value is not None or (slack or 0) > 0 else -1
        size = min(max(side * (slack or 0), settings.CLEARANCE), _WIDEST)
        margins.append(None if slack is None else side * size)
    return margins


class Constraints:
    """One model for success, and one for each guard's slack."""

    def __init__(self, arms: Arms) -> None:
        self._arms = arms
        self.success = Model(arms, settings.FAILURE_UNIT)
        self._guards: list[Model] = []

    def _models(self, count: int = 0) -> list[Model]:
        missing = range(len(self._guards) + 1, count)
        self._guards += [Model(self._arms, settings.GUARD_UNIT) for _ in missing]
        return [self.success, *self._guards]

    def add(self, task: int, arm: int, now: int, feedback: Feedback) -> None:
        """Take in a round."""
        margins = _margins(feedback)
        for model, margin in zip(self._models(len(margins)), margins, strict=False):
            if margin is not None:
                model.add(task, arm, now, margin)

    def recall(self, task: int, rounds: Sequence[tuple[int, Feedback]], now: int) -> None:
        """Take in many rounds at once."""
        rows: dict[int, list[tuple[int, int, int, float]]] = {}
        for arm, feedback in rounds:
            for place, margin in enumerate(_margins(feedback)):
                if margin is not None:
                    rows.setdefault(place, []).append((task, arm, now, margin))
        for place, own in rows.items():
            model = self._models(place + 1)[place]
            model.replace(np.vstack([model.cells, table(own)]), task, now)

    def chance(self, inputs: Inputs, task: int) -> Array:
        """Return the chance that each of these rounds is clean under a task."""
        chance = np.ones(len(inputs.arms))
        inputs = replace(inputs, tasks=np.array([task]), times=np.zeros(1))
        has_failed = (self.success.cells[:, VALUE] < 0).any()
        for model in [self.success] * int(has_failed) + self._guards:
            if len(model.cells):
                belief = model.belief(task)
                mean, variance, _ = belief.posterior.predict(inputs)
                noise = belief.posterior.kernel.noise
                chance *= chance_above_zero(mean + belief.levels.centres[task], variance + noise)
        return chance

    def state(self) -> list[State]:
        """Return each model's state."""
        return [model.state() for model in self._models()]

    def load(self, states: list[State]) -> None:
        """Go on from these states."""
        for model, state in zip(self._models(len(states)), states, strict=True):
            model.load(state)
