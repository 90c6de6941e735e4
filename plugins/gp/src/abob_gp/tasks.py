"""Judges how much one task, such as the present workload, resembles each of the others."""

from dataclasses import replace

import numpy as np
from scipy.linalg import lapack

from abob_core import Array
from abob_gp import settings
from abob_gp.fitting import Sample, normal_cost
from abob_gp.kernel import Kernel


def related(kernel: Kernel, data: Sample, correlations: Array, task: int) -> Array:
    """Return the tasks' correlations, with those of one task judged anew.

    Each hypothesis says that this task resembles one other, to some degree. They are averaged by
    their posterior chances, and a mean of valid correlations is valid too.
    """
    tasks = data.inputs.tasks
    others = np.setdiff1d(tasks, [task])
    if not len(others):
        return correlations
    seen = kernel.scaled(data.inputs)
    steepness = np.sqrt(kernel.tasks.diagonal())
    apart = correlations * np.outer(steepness, steepness)
    apart[task] = apart[:, task] = 0
    apart[task, task] = steepness[task] ** 2
    old, new = np.flatnonzero(tasks != task), np.flatnonzero(tasks == task)
    gram = replace(kernel, tasks=apart)(seen, seen) + np.diag(kernel.noise / data.counts)
    whitener = lapack.dtrtri(lapack.dpotrf(gram[np.ix_(old, old)], lower=True)[0], lower=True)[0]
    whitened, own = whitener @ data.values[old], gram[np.ix_(new, new)]
    drift = whitener @ gram[np.ix_(old, new)]
    lags = np.abs(seen.times[old, None] - seen.times[new])
    across = kernel.effects(seen, seen)[np.ix_(old, new)] * np.exp(-kernel.decay * lags)
    across *= steepness[task] * steepness[tasks[old], None]
    rows, scores = [], []
    for other in others:
        tie = whitener @ (correlations[other, tasks[old], None] * across)
        for likeness, chance in settings.LIKENESS.items():
            factor = drift + likeness * tie
            cost = normal_cost(own - factor.T @ factor, data.values[new] - whitened @ factor)[0]
            rows.append(likeness * correlations[other])
            scores.append(np.log(chance) - cost)
    weights = np.exp(np.array(scores) - max(scores))
    judged = correlations.copy()
    judged[task] = judged[:, task] = weights @ np.array(rows) / weights.sum()
    judged[task, task] = 1
    return judged
