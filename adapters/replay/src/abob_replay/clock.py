"""Decides whether a column is a clock, and if so at which moments the rounds fall."""

import logging
import re
from typing import NamedTuple

import numpy as np

from abob_core import Array, Labels
from abob_replay.layout import STEPS
from abob_replay.sheet import MAX_ROWS, Column, Sheet
from abob_replay.times import moments

_EPOCH = 1e8
_MAY_COUNT_REPEATS = ("iteration", "iter", "epoch", "steps")
_FEW_REPEATS = 30
_log = logging.getLogger("abob")


class Clock(NamedTuple):
    """Moments, counted from the first."""

    moments: Array
    """Of each measured row."""
    rounds: Array


def read_clock(
    sheet: Sheet, column: Column, chosen: Labels, measured: Labels, series: Labels
) -> Clock | None:
    """Return the clock, or None if the sheet is a table after all.

    `measured` are those of the `chosen` rows that hold a measurement, and `series` numbers each
    by its workload and configuration.
    """
    rows = measured
    if len(failed := np.setdiff1d(chosen, measured, assume_unique=True)):
        # A failed measurement still took its turn.
        cells = column.cells(failed)
        timed = np.array([bool(re.search(r"\d", text)) for text in cells.texts])
        rows = np.union1d(measured, failed[timed[cells.codes]])
    times, dated = moments(sheet, column, rows)
    rounds, own = np.unique(times), times[np.searchsorted(rows, measured)]
    if len(rounds) == 1:
        return None
    absolute = dated or rounds[0] > _EPOCH
    if not absolute and (doubt := _doubt(column, own, series)):
        _log.warning("%s: column %r %s", sheet.header, column.name, doubt)
        return None
    steps = column.key in STEPS and bool((rounds % 1 == 0).all())
    # The gaps that other workloads leave are not rounds of this one.
    if steps and len(chosen) == len(sheet) and rounds[-1] - rounds[0] < MAX_ROWS:
        rounds = np.arange(rounds[0], rounds[-1] + 1)
    return Clock(own - rounds[0], rounds - rounds[0])


def _doubt(column: Column, times: Array, series: Labels) -> str | None:
    """Say why a column of small numbers is no clock, in spite of its name."""
    distinct = len(np.unique(times))
    if column.key in _MAY_COUNT_REPEATS and distinct <= _FEW_REPEATS:
        return (
            "is taken to number the repeats; name it 'step' if it is a clock, or in --knob-columns"
        )
    if column.key == "t" and distinct <= _FEW_REPEATS and np.diff(np.unique(times), 2).any():
        return "is left out; name it 'time' if it is a clock, or in --knob-columns"
    whole = bool((times % 1 == 0).all())
    if column.key in STEPS or (whole and distinct <= len(times) / 2):
        return None
    order = np.argsort(series, kind="stable")
    within = np.diff(times[order])[np.diff(series[order]) == 0]
    if len(within) and (_in_order(np.diff(times)) or _in_order(within)):
        return None
    return "is taken for another measurement, not a clock; name it 'step' if it is one"


def _in_order(moves: Array) -> bool:
    return bool(max(np.mean(moves >= 0), np.mean(moves <= 0)) >= 0.95)
