"""The measurements that the model rests on, averaged into a bounded number of cells."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from abob_core import Array, Labels, Mask

_CAPACITY = 224
"""The cells that are kept. A fit's cost grows with the cube of this."""
_ELITE = 12
"""Each segment's best cells are kept whatever their age, since the search returns to them."""
_PRESENT_SHARE = 4
"""The present workload keeps so many cells for each that an earlier one does."""
_FLOOR = 5.0
"""A value counts as no more than so many units below the median, or one cliff would set the fit."""
_UNMERGED = 4
"""Cells of the last so many rounds stay apart. A large change is seen within them."""

SEGMENT, ARM, TIME, COUNT, VALUE = range(5)
"""The columns of a table of cells. A cell is the mean of `COUNT` measurements of one arm in one
segment, taken around `TIME`. A count of 0 marks an arm that has only failed."""


def compact(cells: Array, now: int, kept: Sequence[int] = ()) -> Array:
    """Merge repeats that are close in time for their age, then drop cells to fit the capacity.

    The newest cells stay apart, since a change may yet claim them. The arms `kept` go last.
    """
    while True:
        cells = cells[np.lexsort((cells[:, TIME], cells[:, ARM], cells[:, SEGMENT]))]
        older, newer = cells[:-1], cells[1:]
        same = (older[:, :TIME] == newer[:, :TIME]).all(axis=1) & (newer[:, TIME] < now - _UNMERGED)
        apart = (newer[:, TIME] - older[:, TIME]) / (now - newer[:, TIME] + 16)
        over = len(cells) - _CAPACITY
        limit = 0.7
        if over > 0 and same.any():
            limit = max(limit, np.sort(apart[same])[:over][-1])
        joins = same & (apart <= limit)
        # No cell may take part in two merges at once.
        joins[1:] &= ~joins[:-1] | (np.arange(1, len(joins)) % 2 == 0)
        joins[:-1] &= ~joins[1:]
        if not joins.any():
            break
        first, second = older[joins], newer[joins]
        counts = first[:, COUNT] + second[:, COUNT]
        share = (first[:, COUNT] / np.maximum(counts, 1))[:, None]
        second[:, [TIME, VALUE]] += share * (first - second)[:, [TIME, VALUE]]
        second[:, COUNT] = counts
        newer[joins] = second
        cells = cells[np.append(~joins, True)]
    if len(cells) > _CAPACITY:
        cells = cells[np.argsort(_ranks(cells, kept), kind="stable")[:_CAPACITY]]
    return cells[np.argsort(cells[:, TIME], kind="stable")]


@dataclass(frozen=True)
class Sample:
    """Cells made ready for regression."""

    segments: Labels
    arms: Labels
    times: Array
    values: Array
    """Less the centre of their segment."""
    noise: Array
    centres: Array
    units: Array
    """For each segment, its mean value, and how far apart its arms typically lie."""
    floor: float
    """The lowest value that the last segment admits."""
    failure: float
    """The value that stands for a failure in the last segment."""
    lags: Array
    """The rounds between two cells."""
    together: Mask
    """Whether two cells share a segment."""
    walked: Array
    """For how many rounds the level has walked since both of two cells, within their segment."""


def _ranks(cells: Array, kept: Sequence[int]) -> Array:
    """Rank each segment's cells, so that all segments shrink alike. The lowest are kept.

    The best few come first. Then the last segment keeps its newest, and the others their oldest,
    which lie furthest apart.
    """
    ranks, last = np.empty(len(cells)), cells[:, SEGMENT].max()
    for segment in np.unique(cells[:, SEGMENT]):
        rows = np.flatnonzero(cells[:, SEGMENT] == segment)
        order = cells[rows, TIME] * (-1 if segment == last else 1)
        values = np.where(cells[rows, COUNT] > 0, cells[rows, VALUE], -np.inf)
        order[np.argsort(values, kind="stable")[-_ELITE:]] = -np.inf
        order[np.isin(cells[rows, ARM], kept)] = -np.inf
        share = _PRESENT_SHARE if segment == last else 1
        ranks[rows[np.argsort(order, kind="stable")]] = np.arange(len(rows)) / share
    return ranks


def spread(cells: Array) -> float:
    """Return how far the last segment's arms typically lie from their middle, or 0 if unknown."""
    own = cells[(cells[:, COUNT] > 0) & (cells[:, SEGMENT] == cells[:, SEGMENT].max(initial=0))]
    values = own[np.unique(own[:, ARM], return_index=True)[1], VALUE]
    if len(values) < 2:
        return 0.0
    ranked = np.sort(np.abs(values - np.median(values)))
    cap = 4 * ranked[int(0.8 * (len(ranked) - 1))] or np.inf
    return float(np.sqrt(np.mean(np.minimum(ranked, cap) ** 2)))


def sample(cells: Array, noises: Array, units: Array) -> Sample:
    """Centre each segment, pull in its wildly bad values, and give failures a low one."""
    segments, times = cells[:, SEGMENT].astype(np.intp), cells[:, TIME]
    values, measured = cells[:, VALUE].copy(), cells[:, COUNT] > 0
    centres, ends = np.zeros((2, len(noises)))
    for segment, unit in enumerate(units):
        rows = segments == segment
        known = values[rows & measured]
        floor, failure = -math.inf, 0.0
        if len(known):
            floor = float(np.median(known)) - _FLOOR * unit
            failure = max(min(known.min(), known.max() - 2 * unit), floor)
            centres[segment] = np.maximum(known, floor).mean()
        values[rows] = np.where(measured[rows], np.maximum(values[rows], floor), failure)
        ends[segment] = times[rows].max(initial=0)
    together = segments[:, None] == segments
    ages = ends[segments] - times
    return Sample(
        segments=segments,
        arms=cells[:, ARM].astype(np.intp),
        times=times,
        values=values - centres[segments],
        noise=np.where(
            measured, noises[segments] / np.maximum(cells[:, COUNT], 1), units[segments] ** 2 / 4
        ),
        centres=centres,
        units=units.copy(),
        floor=floor,
        failure=failure,
        lags=np.abs(times[:, None] - times),
        together=together,
        walked=np.minimum.outer(ages, ages) * together,
    )
