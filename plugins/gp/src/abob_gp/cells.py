"""The rounds that a model rests on, averaged into a bounded number of cells.

A cell is a row of a table. It holds the mean `VALUE` of `COUNT` rounds of one `ARM` under one
`TASK`, and their mean `TIME`. What those rounds show of the noise is a sum of `SQUARES`, with its
degrees of `FREEDOM`.
"""

from collections.abc import Collection, Iterable

import numpy as np

from abob_core import Array, Labels
from abob_gp import settings

TASK, ARM, TIME, COUNT, VALUE, SQUARES, FREEDOM = range(7)
_YOUNG = 4
"""The cells of the last so many rounds stay apart, since a change of workload may claim them."""


def table(rounds: Iterable[tuple[int, int, int, float]] = ()) -> Array:
    """Return a cell for each of some rounds, which are given as (task, arm, time, value)."""
    rows = [(task, arm, time, 1, value, 0, 0) for task, arm, time, value in rounds]
    return np.array(rows, dtype=float).reshape(-1, FREEDOM + 1)


def compacted(
    cells: Array, now: int, baseline: int | None, memory: float, apart: Collection[int] = ()
) -> Array:
    """Merge the repeats that are of about the same age, and bound the cells of each task.

    With a finite `memory` all of an arm's rounds merge, and count as no more than so many. Single
    rounds with these times stay `apart`.
    """
    for oldest in (0,) if np.isfinite(memory) else (np.inf, np.log2(settings.WINDOW), 0):
        ages = np.minimum(np.log2(np.maximum(now - cells[:, TIME], 1)) // 1, oldest)
        young = (cells[:, TIME] >= now - _YOUNG) & np.isinf(memory)
        young |= np.isin(cells[:, TIME], list(apart)) & (cells[:, COUNT] == 1)
        keys = np.column_stack([cells[:, :TIME], np.where(young, -1 - np.arange(len(ages)), ages)])
        groups = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
        cells = _merged(cells, groups, settings.NEAR if np.isinf(memory) else np.inf)
        if np.bincount(cells[:, TASK].astype(np.intp)).max(initial=0) <= settings.CELLS:
            break
    over = cells[:, COUNT] > memory
    cells[over, SQUARES:] *= (memory - 1) / (cells[over, COUNT, None] - 1)
    cells[over, COUNT] = memory
    cells = cells[np.argsort(cells[:, TIME], kind="stable")]
    if len(cells) <= settings.CELLS:
        return cells
    ranks = _ranks(cells, baseline)
    most = min(settings.CELLS, np.sort(ranks)[: 3 * settings.CELLS][-1] + 1)
    return cells[ranks < most]


def working_set(cells: Array, task: int, baseline: int | None) -> Array:
    """Return as many cells as a posterior can take. A task gets 4 for each that another gets."""
    if len(cells) <= settings.CELLS:
        return cells
    ranks = _ranks(cells, baseline) * np.where(cells[:, TASK] == task, 1, 4)
    return cells[np.sort(np.argsort(ranks, kind="stable")[: settings.CELLS])]


def _merged(cells: Array, groups: Labels, near: float) -> Array:
    """Cells that are not `near` in time may differ by a drift, so that is not taken for noise."""
    counts = np.bincount(groups, cells[:, COUNT])
    merged = np.zeros((len(counts), cells.shape[1]))
    merged[groups] = cells
    for column in (TIME, VALUE):
        # Measured from one member, so that equal values stay exactly as they are.
        offsets = cells[:, column] - merged[groups, column]
        merged[:, column] += np.bincount(groups, cells[:, COUNT] * offsets) / counts
    between = cells[:, COUNT] * (cells[:, VALUE] - merged[groups, VALUE]) ** 2
    close = np.bincount(groups, np.abs(cells[:, TIME] - merged[groups, TIME]) > near) == 0
    merged[:, SQUARES] = np.bincount(groups, cells[:, SQUARES] + close[groups] * between)
    merged[:, FREEDOM] = np.bincount(groups, cells[:, FREEDOM] + close[groups]) - close
    merged[:, COUNT] = counts
    return merged


def _ranks(cells: Array, baseline: int | None) -> Labels:
    """Rank each task's cells from 0, by how much they are needed.

    The baseline comes first. Then the newest take turns with the best, to which the search returns,
    and with the worst, whose cliffs it would otherwise find again.
    """
    ranks = np.zeros(len(cells), dtype=np.intp)
    for task in np.unique(cells[:, TASK]):
        own = cells[rows := np.flatnonzero(cells[:, TASK] == task)]
        best, worst, newest = map(_places, (-own[:, VALUE], own[:, VALUE], -own[:, TIME]))
        turns = np.minimum(4 * np.minimum(best, worst), newest)
        ranks[rows] = _places(np.where(own[:, ARM] == baseline, -1, turns))
    return ranks


def _places(keys: Array) -> Labels:
    return np.argsort(np.argsort(keys, kind="stable"), kind="stable")
