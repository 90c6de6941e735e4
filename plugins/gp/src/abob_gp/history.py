"""What has been measured, and all that is judged from it: segments, units, noise and kernel."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from abob_core import Array, Labels, State
from abob_gp.correlations import relate
from abob_gp.fitting import Prior
from abob_gp.kernel import Layout
from abob_gp.memory import ARM, COUNT, SEGMENT, TIME, VALUE, compact, sample, spread

NOISE_GUESS = 0.15
"""A measurement's deviation, in units, until repeats show it."""
_SEGMENTS = 8
"""The workloads that are remembered. Relating them costs five factorisations each."""
_REFIT = 0.2
"""The kernel is fitted again when the cells have grown by this share: a fit is the dearest step."""
_REPEAT = 0.1
"""What a repeat counts for there, beside a new arm. It says little about the kernel."""
_SHRINKAGE = 0.35
"""A falling unit moves only by this power of its fall, or a search would forget the wide view."""
_RESOLUTION = 0.003
"""The least noise, in units. With none, repeats would make the covariance singular."""
_LEAST_UNIT, _UNIT_RANGE = 1e-9, 30.0
"""Bounds on a unit, and on its ratio to the present one, that keep the matrices sound."""
_LIKENESS = 0.75
"""The correlation of a borrowed segment with the others, until measurements show it."""
_TRIAL, _UNLIKE = 20, 0.7
"""After 20 rounds, one whose correlation is below 0.7 goes. It would bend the kernel, and take room
from the present workload, for little."""


class Loan(NamedTuple):
    """The cells of one segment, with their noise and their unit."""

    cells: Array
    noise: float
    unit: float


class History(ABC):
    """A segment is the time between two changes of workload. Subclasses add the predictions.

    Earlier segments may also be borrowed, from another workload's history or from another run.
    """

    floor: float
    """Values below this are taken as this."""
    _refit = _REFIT

    def __init__(self, layout: Layout, prior: Prior, unit: float = 1.0) -> None:
        self._layout, self._prior = layout, prior
        self._cells = np.zeros((0, 5))
        self._noises = np.array([0.01 * unit**2])
        self._units = np.array([unit])
        self._correlations = np.ones((1, 1))
        self._weights = np.zeros(prior.size)
        self._start = self.now = 0
        self._unfitted = 0.0
        self._lenders: list[int | None] = [None]
        """For each segment, whose it is, unless it is this history's own."""
        self._unlike: list[int] = []

    @property
    def age(self) -> int:
        """The rounds since the last change."""
        return self.now - self._start

    @property
    def noise(self) -> float:
        """The variance of one measurement."""
        return float(self._noises[-1])

    @property
    def unit(self) -> float:
        """How far apart arms typically lie."""
        return float(self._units[-1])

    def knows(self, arm: int) -> bool:
        """Say whether an arm can be predicted without a refresh."""
        return True

    @abstractmethod
    def count(self, arm: int) -> float:
        """Return how often an arm was measured in this segment."""

    @abstractmethod
    def predict(self, arm: int, noises: float) -> tuple[float, float]:
        """Return the mean and the deviation of an arm's value, with so many noises added."""

    @abstractmethod
    def anchor(self) -> list[int]:
        """Return the best arm of those measured more than once, if there is one."""

    @abstractmethod
    def stale(self, noise: float) -> bool:
        """Say whether enough has happened for a refresh, given a new estimate of the noise."""

    @abstractmethod
    def refresh(self, noise: float | None, wanted: Sequence[int]) -> None:
        """Judge everything anew, and be ready to predict `wanted`. An unknown noise is None."""

    def add(self, arm: int, value: float | None) -> None:
        """Take in an arm's value, or None for a failure."""
        self._unfitted += _REPEAT if self.count(arm) else 1.0
        cell = [len(self._noises) - 1, arm, self.now, value is not None, value or 0.0]
        self._cells = np.vstack([self._cells, cell])
        self.now += 1

    def measurements(self) -> Array:
        """Return the values that are kept."""
        return self._cells[self._cells[:, COUNT] > 0, VALUE]

    def rewrite(self, values: Array) -> None:
        """Replace the `measurements` by the same on another scale. A refresh must follow."""
        self._cells[self._cells[:, COUNT] > 0, VALUE] = values
        self._units[:] = max(spread(self._cells) or 1.0, _LEAST_UNIT)

    def retract(self, arm: int) -> None:
        """Forget an arm's values in this segment. A refresh must follow."""
        cells = self._cells
        self._cells = cells[(cells[:, ARM] != arm) | (cells[:, SEGMENT] != len(self._noises) - 1)]
        if len(self._units) == 1:
            self._units[0] = max(spread(self._cells) or self.unit, _LEAST_UNIT)
        self._unfitted = len(cells)

    def refail(self, arms: Sequence[int]) -> None:
        """Take these arms, and no others, to have only failed. A refresh must follow."""
        self._cells = cells = self._cells[self._cells[:, COUNT] > 0]
        last = len(self._noises) - 1
        unmeasured = np.setdiff1d(arms, cells[cells[:, SEGMENT] == last, ARM])
        self._cells = np.vstack([cells, *([last, arm, self.now, 0, 0] for arm in unmeasured)])

    def lend(self) -> Loan:
        """Return the present segment."""
        present = self._cells[:, SEGMENT] == len(self._noises) - 1
        return Loan(self._cells[present], self.noise, self.unit)

    def inherit(self, parent: "History") -> None:
        """Start with another's noise. Its kernel would hide the knobs that matter only here."""
        self._noises[-1], self._units[-1] = parent.noise, min(parent.unit, self.unit)

    def borrow(self, lender: int, loan: Loan) -> None:
        """Take cells as an earlier segment, instead of the lender's last. A refresh must follow."""
        if lender not in self._lenders:
            if len(self._lenders) >= _SEGMENTS or lender in self._unlike or not len(loan.cells):
                return
            self._lenders.insert(0, lender)
            self._cells[:, SEGMENT] += 1
            self._noises, self._units = np.append(0, self._noises), np.append(0, self._units)
            row = _LIKENESS * self._correlations[0]
            self._correlations = np.block([[1.0, row], [row[:, None], self._correlations]])
        segment, cells = self._lenders.index(lender), loan.cells.copy()
        cells[:, SEGMENT] = segment
        cells[:, TIME] += self._start - 1 - cells[:, TIME].max(initial=-math.inf)
        self._cells = np.vstack([cells, self._cells[self._cells[:, SEGMENT] != segment]])
        self._noises[segment], self._units[segment] = loan.noise, loan.unit

    def recall(self, arms: Labels, values: Array) -> None:
        """Borrow an earlier run's values, with NaN for a failure. A refresh must follow."""
        known = ~np.isnan(values)
        cells = np.column_stack(
            [0 * arms, arms, np.arange(len(arms)), known, np.nan_to_num(values)]
        )
        self._units[-1] = max(self._next_unit(spread(cells) or self.unit), _LEAST_UNIT)
        steps = np.diff(values)[(np.diff(arms) == 0) & known[1:] & known[:-1]]
        noise = (steps @ steps / 2 + (NOISE_GUESS * self.unit) ** 2) / (len(steps) + 1)
        self._noises[-1] = noise = max(noise, (_RESOLUTION * self.unit) ** 2)
        self.borrow(-len(self._lenders), Loan(cells, noise, self.unit))

    def distrust(self) -> None:
        """Have the next refresh fit the kernel again."""
        self._unfitted = len(self._cells)

    def split(self, readings: Sequence[tuple[int, int, float]]) -> None:
        """Start a segment with these (time, arm, value). A refresh must follow."""
        last, self._start = len(self._noises), readings[0][0]
        self.now += 1
        older = self._cells[self._cells[:, TIME] < self._start]
        sizes = np.bincount(older[:, SEGMENT].astype(np.intp), minlength=last)
        newer = [[last, arm, time, 1, value] for time, arm, value in readings]
        self._cells = np.vstack([older, newer])
        self._noises = np.append(self._noises, self.noise)
        self._units = np.append(self._units, self.unit)
        self._correlations = np.pad(self._correlations, (0, 1))
        self._correlations[-1, -1] = 1
        self._lenders.append(None)
        if last >= _SEGMENTS or not sizes.all():
            # The segment with the fewest cells has the least to teach.
            self._drop(int(sizes[:-1].argmin() if sizes.all() else sizes.argmin()))

    def _drop(self, gone: int) -> None:
        self._cells = self._cells[self._cells[:, SEGMENT] != gone]
        self._cells[:, SEGMENT] -= self._cells[:, SEGMENT] > gone
        del self._lenders[gone]
        self._noises, self._units = np.delete(self._noises, gone), np.delete(self._units, gone)
        self._correlations = np.delete(np.delete(self._correlations, gone, 0), gone, 1)

    def _repay(self) -> None:
        """Give back, for good, what has proved to be unlike the present workload."""
        for segment, lender in reversed(list(enumerate(self._lenders))):
            if lender is not None and self._correlations[-1, segment] < _UNLIKE:
                self._unlike.append(lender)
                self._drop(segment)

    def _noise_moved(self, noise: float) -> bool:
        return not 0.5 < max(noise, (_RESOLUTION * self.unit) ** 2) / self.noise < 2

    def _kept(self) -> Sequence[int]:
        """Return the arms that are the last to be forgotten, beside the best."""
        return ()

    def _prior_mean(self) -> Array | float:
        """Return the weights that the next fit leans to."""
        return 0.0

    def _next_unit(self, seen: float) -> float:
        """Follow the spread that is seen. It falls as the search narrows to good arms."""
        if self.now >= 8 and seen < self.unit:
            return float(self.unit * (seen / self.unit) ** _SHRINKAGE)
        return seen

    def _judge(self, noise: float | None) -> None:
        if self.age >= _TRIAL:
            self._repay()
        self._cells = compact(self._cells, self.now, self._kept())
        refit = self._unfitted >= max(1.0, self._refit * len(self._cells))
        unit = self.unit
        if refit and len(self._units) == 1:
            unit = self._next_unit(spread(self._cells) or unit)
        self._rescale(unit, noise)
        if len(self._units) > 1:
            data = sample(self._cells, self._noises, self._units)
            kernel = self._prior.kernel(self._weights, self.unit, self.noise)
            seen = self._layout.features(data.arms)
            changed = self._lenders[-2] is None
            self._correlations, unit = relate(data, seen, kernel, self._correlations, changed)
            self._rescale(max(unit, spread(self._cells) / 2), noise)
        if refit:
            self._unfitted = 0.0
            if len(self._cells) > 4:
                data = sample(self._cells, self._noises, self._units)
                self._weights = self._prior.fit(
                    self._weights, data, self._correlations, self.noise, self._prior_mean()
                )

    def _rescale(self, unit: float, noise: float | None) -> None:
        """Set the unit and the noise, within the ranges that keep the matrices well conditioned."""
        unit = max(unit, math.sqrt(noise or 0) / 2, _LEAST_UNIT)
        self._units[-1] = unit
        self._units = np.clip(self._units, unit / _UNIT_RANGE, unit * _UNIT_RANGE)
        self._noises[-1] = (NOISE_GUESS * unit) ** 2 if noise is None else noise
        self._noises = np.maximum(self._noises, (_RESOLUTION * self._units) ** 2)

    def state(self) -> State:
        """Return the cells, and all that the last refresh judged."""
        return {
            "cells": self._cells.tolist(),
            "noises": self._noises.tolist(),
            "kinship": self._correlations.tolist(),
            "weights": self._weights.tolist(),
            "start": self._start,
            "unfitted": self._unfitted,
            "now": self.now,
            "lenders": list(self._lenders),
            "unlike": list(self._unlike),
            "units": self._units.tolist(),
        }

    def load(self, state: State) -> None:
        """Go on from `state`."""
        self._cells = np.array(state["cells"], dtype=float).reshape(-1, 5)
        self._noises, self._correlations = np.array(state["noises"]), np.array(state["kinship"])
        self._weights, self._units = np.array(state["weights"]), np.array(state["units"])
        self._start, self._unfitted, self.now = state["start"], state["unfitted"], state["now"]
        self._lenders = list(state.get("lenders", [None] * len(self._units)))
        self._unlike = list(state.get("unlike", ()))
