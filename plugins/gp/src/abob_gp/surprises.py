"""How far a round lies from what was expected, and which arm can tell why."""

import math

import numpy as np

from abob_gp import settings
from abob_gp.cells import ARM, COUNT, TASK, VALUE
from abob_gp.model import Model
from abob_gp.workload import Workload


def surprise_of(
    model: Model, workload: Workload, arm: int, value: float, now: int
) -> tuple[float, float]:
    """Return a value's distance from the prediction in standard deviations, and its clipped form.

    That is the value which lies `settings.CLIP` standard deviations out, in the same direction.
    """
    task, belief = workload.task, model.belief(workload.task)
    if not len(cells := model.cells[model.cells[:, TASK] == task]):
        return 0.0, value
    inputs = model.inputs(np.array([arm]), np.array([task]), np.array([now]))
    (mean,), (variance,), _ = belief.posterior.predict(inputs)
    kernel = belief.posterior.kernel
    std = math.sqrt(variance + (noise := workload.detector.noise(kernel.noise)))
    surprise = float(belief.levels.modelled(np.array([value]), task)[0] - mean) / std
    # The model compresses far values, which could hide a wild repeat. Its raw step shows that.
    if len(own := cells[cells[:, ARM] == arm, VALUE]):
        step = float(value - own[-1]) / math.sqrt(2 * (noise + kernel.drift))
        surprise = step if abs(step) > max(abs(surprise), 2 * settings.CLIP) else surprise
    return surprise, belief.levels.raw(mean + math.copysign(settings.CLIP * std, surprise), task)


def witness(model: Model, task: int) -> list[int]:
    """Return the best of the arms that have run more than once, if any. It would show a change."""
    cells = model.cells[model.cells[:, TASK] == task]
    arms, places = np.unique(cells[:, ARM].astype(np.intp), return_inverse=True)
    counts = np.bincount(places, cells[:, COUNT])
    means = np.bincount(places, cells[:, COUNT] * cells[:, VALUE]) / counts
    return [int(arm) for arm in arms[counts > 1][np.argsort(-means[counts > 1])[:1]]]
