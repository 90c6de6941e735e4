"""The Gaussian process: its cells, segments and kernel, and when each is brought up to date."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from abob_core import Array, Labels, State
from abob_gp.candidates import candidates
from abob_gp.correlations import relate
from abob_gp.fitting import Prior
from abob_gp.kernel import Layout
from abob_gp.memory import ARM, COUNT, SEGMENT, TIME, VALUE, compact, sample, spread
from abob_gp.posterior import ROOM, Posterior

NOISE_GUESS = 0.15
"""A measurement's deviation, in units, until repeats show it."""
_SEGMENTS = 8
_REBUILD, _REFIT = 0.3, 0.2
_SHRINKAGE = 0.35
_RESOLUTION = 0.003
_LEAST_UNIT, _UNIT_RANGE = 1e-9, 30.0


class Model:
    """Predicts the warped metric of the candidates, `arms`, under the present workload.

    A segment is the time between two changes. `refresh` judges everything anew and builds the
    posterior, and `add` updates it cheaply. `load` repeats both steps, so it rounds alike.
    """

    arms: Labels
    visits: Array
    """How often each candidate was measured in this segment."""
    untried: Array
    """1 for a candidate that was never tried under a workload like this one, down to 0."""
    posterior: Posterior
    floor: float
    """Values below this are taken as this."""

    def __init__(self, coordinates: Array, columns: tuple[int, ...]) -> None:
        self._coordinates = coordinates
        self._layout = Layout(coordinates, columns)
        self._prior = Prior(self._layout)
        self._pool = self._layout.features(np.zeros(0, dtype=np.intp))
        self._cells = np.zeros((0, 5))
        self._noises = np.array([0.01])
        self._units = np.ones(1)
        self._correlations = np.ones((1, 1))
        self._weights = np.zeros(self._prior.size)
        self._wanted: list[int] = []
        self._start = self._focus = 0
        self._unfitted = 0.0
        self.now = 0
        self._build()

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

    def place(self, arm: int) -> int | None:
        """Return an arm's place among the candidates, if it is one."""
        if len(self.arms) == len(self._coordinates):
            return arm
        place = int(self.arms.searchsorted(arm))
        return place if place < len(self.arms) and self.arms[place] == arm else None

    def places(self, counts: Mapping[int, int]) -> dict[int, int]:
        """Return the candidates among `counts`, named by their places."""
        if len(self.arms) == len(self._coordinates):
            return dict(counts)
        places = np.minimum(self.arms.searchsorted(list(counts)), len(self.arms) - 1)
        found = zip(places.tolist(), self.arms[places].tolist(), counts, strict=True)
        return {place: counts[arm] for place, there, arm in found if there == arm}

    def predict(self, arm: int, noises: float) -> tuple[float, float]:
        """Return the mean and the deviation of a candidate's value, with so many noises added."""
        place = self.arms.searchsorted(arm)
        variance = max(self.posterior.variance[place], 0) + noises * self.noise
        return float(self.posterior.mean[place]), math.sqrt(variance)

    def anchor(self) -> list[int]:
        """Return the best arm of those measured more than once, if there is one."""
        places = np.flatnonzero(self.visits > 1)
        return [int(self.arms[places[self.posterior.mean[places].argmax()]])] if len(places) else []

    def add(self, arm: int, value: float | None) -> None:
        """Take in a candidate's value, or None for a failure."""
        cell = [len(self._noises) - 1, arm, self.now, value is not None, value or 0.0]
        self._cells = np.vstack([self._cells, cell])
        self.now += 1
        self._unfitted += 0.1 if self.visits[self.arms.searchsorted(arm)] else 1.0
        self._update(self._cells[-1])

    def _update(self, cell: Array) -> None:
        place = int(self.arms.searchsorted(cell[ARM]))
        if cell[COUNT]:
            self.posterior.update(place, max(cell[VALUE], self.floor), self.noise)
        else:
            self.posterior.update(place, self._failure, self.unit**2 / 4)
        self._unbuilt += 0.3 if self.visits[place] else 1.0
        self.visits[place] += cell[COUNT]
        self.untried[place] = 0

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
        if last >= _SEGMENTS or not sizes.all():
            # The segment with the fewest cells has the least to teach.
            gone = int(sizes[:-1].argmin() if sizes.all() else sizes.argmin())
            self._cells = self._cells[self._cells[:, SEGMENT] != gone]
            self._cells[:, SEGMENT] -= self._cells[:, SEGMENT] > gone
            self._noises, self._units = np.delete(self._noises, gone), np.delete(self._units, gone)
            self._correlations = np.delete(np.delete(self._correlations, gone, 0), gone, 1)

    def stale(self, noise: float) -> bool:
        """Say whether enough has happened for a refresh, given a new estimate of the noise."""
        return (
            len(self._cells) - self._built >= ROOM
            or self._unbuilt >= _REBUILD * min(max(self.age, 1), 60)
            or not 0.5 < max(noise, (_RESOLUTION * self.unit) ** 2) / self.noise < 2
        )

    def refresh(self, noise: float | None, wanted: Sequence[int]) -> None:
        """Judge everything anew, and make candidates of `wanted`. An unknown noise is None."""
        self._cells = compact(self._cells, self.now)
        refit = self._unfitted >= max(1.0, _REFIT * len(self._cells))
        unit = self.unit
        if refit and len(self._units) == 1:
            unit = spread(self._cells) or unit
            # The search narrows to good arms, which lie closer together than the rest.
            if self.now >= 8 and unit < self.unit:
                unit = self.unit * (unit / self.unit) ** _SHRINKAGE
        self._rescale(unit, noise)
        if len(self._units) > 1:
            data = sample(self._cells, self._noises, self._units)
            kernel = self._prior.kernel(self._weights, self.unit, self.noise)
            seen = self._layout.features(data.arms)
            self._correlations, unit = relate(data, seen, kernel, self._correlations)
            self._rescale(max(unit, spread(self._cells) / 2), noise)
        if refit:
            self._unfitted = 0.0
            if len(self._cells) > 4:
                data = sample(self._cells, self._noises, self._units)
                self._weights = self._prior.fit(self._weights, data, self._correlations, self.noise)
        self._focus = int(self.arms[self.posterior.mean.argmax()])
        self._wanted = list(wanted)
        self._build()

    def _rescale(self, unit: float, noise: float | None) -> None:
        """Set the unit and the noise, within the ranges that keep the matrices well conditioned."""
        unit = max(unit, math.sqrt(noise or 0) / 2, _LEAST_UNIT)
        self._units[-1] = unit
        self._units = np.clip(self._units, unit / _UNIT_RANGE, unit * _UNIT_RANGE)
        self._noises[-1] = (NOISE_GUESS * unit) ** 2 if noise is None else noise
        self._noises = np.maximum(self._noises, (_RESOLUTION * self._units) ** 2)

    def _build(self) -> None:
        data = sample(self._cells, self._noises, self._units)
        needed = np.array([*data.arms, *self._wanted], dtype=np.intp)
        self.arms = candidates(self._coordinates, needed, self._focus, int(data.times.sum()))
        if not np.array_equal(self.arms, self._pool.arms):
            self._pool = self._layout.features(self.arms)
        places = self.arms.searchsorted(data.arms)
        kernel = self._prior.kernel(self._weights, self.unit, self.noise)
        self.posterior = Posterior(self._pool, places, data, kernel, self._correlations)
        present = data.segments == len(self._noises) - 1
        counts = np.bincount(places[present], self._cells[present, COUNT], len(self.arms))
        self.visits = counts.astype(float)
        self.untried = np.ones(len(self.arms))
        np.minimum.at(self.untried, places, 1 - self._correlations[-1, data.segments] ** 8)
        self.floor, self._failure = data.floor, data.failure
        self._built, self._unbuilt = len(self._cells), 0.0

    def state(self) -> State:
        """Return the cells, and all that the last refresh judged."""
        return {
            "cells": self._cells.tolist(),
            "built": self._built,
            "noises": self._noises.tolist(),
            "kinship": self._correlations.tolist(),
            "weights": self._weights.tolist(),
            "wanted": list(self._wanted),
            "focus": self._focus,
            "start": self._start,
            "unfitted": self._unfitted,
            "now": self.now,
            "units": self._units.tolist(),
        }

    def load(self, state: State) -> None:
        """Go on from `state`."""
        cells = np.array(state["cells"], dtype=float).reshape(-1, 5)
        self._cells = cells[: state["built"]]
        self._noises, self._correlations = np.array(state["noises"]), np.array(state["kinship"])
        self._weights, self._wanted = np.array(state["weights"]), list(state["wanted"])
        self._focus, self._start = state["focus"], state["start"]
        self._unfitted, self.now = state["unfitted"], state["now"]
        self._units = np.array(state["units"])
        self._build()
        for cell in cells[self._built :]:
            self._update(cell)
        self._cells = cells
