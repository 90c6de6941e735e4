"""How far a round lies from what was expected."""

import math
from typing import NamedTuple

import numpy as np

from abob_gp import settings
from abob_gp.cells import ARM, TASK, VALUE, table
from abob_gp.model import Model
from abob_gp.workload import Workload


class Surprise(NamedTuple):
    """Distances are in standard deviations, and positive for a round that was better."""

    size: float
    """From the prediction."""
    step: float
    """From the arm's latest rounds, or 0 for a new arm."""
    clipped: float
    """The value that lies `settings.CLIP` from the prediction, in the same direction."""


def surprise_of(model: Model, workload: Workload, arm: int, value: float, now: int) -> Surprise:
    """Compare an arm's new value with what the model expected of it."""
    task, belief = workload.task, model.belief(workload.task)
    if not len(cells := model.cells[model.cells[:, TASK] == task]):
        return Surprise(0.0, 0.0, value)
    inputs = model.seen(table([(task, arm, now, value)]))
    (mean,), (variance,), _ = belief.posterior.predict(inputs)
    kernel = belief.posterior.kernel
    std = math.sqrt(variance + (noise := workload.detector.noise(kernel.noise)))
    size = float(belief.levels.modelled(np.array([value]), task)[0] - mean) / std
    # While earlier arms still show, a step from one round to the next is no surprise.
    last, step = cells[cells[:, ARM] == arm][-1:], 0.0
    if len(last) and not (now in model.mixtures or model.mixed(last).any()):
        step = float(value - last[0, VALUE]) / math.sqrt(2 * (noise + kernel.drift))
    # The model compresses far values, which could hide a wild repeat. Its raw step shows that.
    size = step if abs(step) > max(abs(size), 2 * settings.CLIP) else size
    clipped = belief.levels.raw(mean + math.copysign(settings.CLIP * std, size), task)
    return Surprise(size, step, clipped)
