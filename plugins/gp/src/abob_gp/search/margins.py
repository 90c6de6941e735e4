"""Models of how far a point is from a breach of each guard, and from failing."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from abob_core import Array, Feedback, State
from abob_gp.fitting import Prior
from abob_gp.kernel import Features
from abob_gp.memory import ARM, COUNT, TIME, VALUE, Sample, sample
from abob_gp.search.layout import SearchLayout
from abob_gp.search.model import BELIEFS
from abob_gp.search.regression import Regression

_LOGISTIC = 0.55
"""The scale of a logistic law with deviation 1. Its tails are heavier than a Gaussian's, as the
model's errors are."""
_ARMS = 160
"""The arms that a margin remembers: half for the closest calls, and half for the newest."""
_MEMORY = 12
"""A mean is of about so many rounds, so that it follows a workload that changes."""
_REFIT = 0.15
"""The kernel is fitted again when the arms have grown by this share."""
_LOAN = 60
"""The rounds for which borrowed margins count. A breach that no longer holds is never disproved."""
_WIDEST = 4.0
"""Beyond a factor of e⁴ from a limit, only the side matters."""


@dataclass(frozen=True)
class Kind:
    """What is expected of a margin."""

    unit: float
    """How far apart arms typically lie."""
    noise: float
    """The variance of one round, until repeats show it."""


_GUARD = Kind(0.35, 0.05**2)
"""A guarded metric, such as a tail latency, varies more than the tuned one."""
_FAILURE = Kind(0.15, 0.15**2)
"""Most moves do not change whether the system fails, and a failure may be a fluke."""
_SUCCESS = 0.5
"""The margin of a round that did not fail. That of a failure is its negative."""


def breaks_the_system(feedback: Feedback) -> bool:
    """Say whether a round failed, or breached a guard that has no slack to be modelled."""
    explained = any(slack is not None and slack <= 0 for slack in feedback.slack)
    return feedback.value is None and not explained


def chance_below_zero(mean: Array, variance: Array) -> Array:
    """Return the chance that something so believed is negative."""
    chance: Array = expit(-mean / (_LOGISTIC * np.sqrt(variance)))
    return chance


class Margin:
    """A quantity that must stay above 0."""

    _cells: Array
    _weights: Array
    _noise: float
    _repeats: int
    _new: int
    _regression: Regression | None

    def __init__(self, layout: SearchLayout, kind: Kind) -> None:
        self._layout, self._kind, self._prior = layout, kind, Prior(layout, BELIEFS)
        weights = [0.0] * self._prior.size
        self.load({"cells": [], "weights": weights, "noise": kind.noise, "repeats": 1, "new": 0})

    def add(self, arm: int, margin: float, now: int) -> None:
        """Take in a round. One from before time 0 is borrowed, and gives way to fresh ones."""
        margin, cells = max(-_WIDEST, min(margin, _WIDEST)), self._cells
        self._regression = None
        if now >= 0:
            fresh = (cells[:, TIME] >= 0) | ((cells[:, ARM] != arm) & (now < _LOAN))
            self._cells = cells = cells[fresh]
        if len(rows := np.flatnonzero(cells[:, ARM] == arm)):
            cell = cells[rows[0]]
            self._repeats = min(self._repeats + 1, _ARMS)
            square = (margin - cell[VALUE]) ** 2 * cell[COUNT] / (cell[COUNT] + 1)
            self._noise += (square - self._noise) / self._repeats
            cell[TIME], cell[COUNT] = now, min(cell[COUNT] + 1, _MEMORY)
            cell[VALUE] += (margin - cell[VALUE]) / cell[COUNT]
            return
        if len(cells) == _ARMS:
            spare = np.argsort(cells[:, VALUE], kind="stable")[_ARMS // 2 :]
            cells = np.delete(cells, spare[cells[spare, TIME].argmin()], axis=0)
        self._cells = np.vstack([cells, [0, arm, now, 1, margin]])
        self._new += 1
        if self._varies and self._new >= _REFIT * len(self._cells):
            self._new = 0
            self._weights = self._prior.fit(self._weights, self._sample(), np.eye(1), self.noise)

    @property
    def noise(self) -> float:
        """The variance of one round. A tenth of the guess stays, to keep the matrices sound."""
        return max(self._noise, self._kind.noise / 10)

    @property
    def _varies(self) -> bool:
        """Whether there is anything to model: a guard's margin, or a failure."""
        values = self._cells[:, VALUE]
        return bool(len(values) if self._kind is _GUARD else (values < _SUCCESS).any())

    def risk(self, features: Features) -> Array | float:
        """Return the chance that a round of each point has a negative margin."""
        if not self._varies:
            return 0.0
        if self._regression is None:
            data, seen = self._sample(), self._layout.features(self._cells[:, ARM].astype(np.intp))
            kernel = self._prior.kernel(self._weights, self._kind.unit, self.noise)
            self._regression = Regression(seen, data, kernel, np.eye(1))
        believed = self._regression.at(features)
        return chance_below_zero(believed.mean, believed.variance + self.noise)

    def _sample(self) -> Sample:
        data = sample(self._cells, np.array([self.noise]), np.array([self._kind.unit]))
        return replace(data, values=self._cells[:, VALUE] - data.centres[0])

    def state(self) -> State:
        """Return what was measured and judged."""
        counts = {"noise": self._noise, "repeats": self._repeats, "new": self._new}
        return {"cells": self._cells.tolist(), "weights": self._weights.tolist(), **counts}

    def load(self, state: State) -> None:
        """Go on from `state`."""
        self._cells = np.array(state["cells"], dtype=float).reshape(-1, 5)
        self._weights = np.array(state["weights"])
        self._noise = state["noise"]
        self._repeats = state["repeats"]
        self._new = state["new"]
        self._regression = None


class Margins:
    """One margin for failing, and one for each guard."""

    def __init__(self, layout: SearchLayout) -> None:
        self._layout = layout
        self._margins = [Margin(layout, _FAILURE)]

    def add(self, arm: int, feedback: Feedback, now: int) -> None:
        """Take in a round."""
        self._make(1 + len(feedback.slack))
        margins = [-_SUCCESS if breaks_the_system(feedback) else _SUCCESS, *feedback.slack]
        for model, margin in zip(self._margins, margins, strict=False):
            if margin is not None:
                model.add(arm, margin, now)

    def _make(self, count: int) -> None:
        self._margins += [Margin(self._layout, _GUARD) for _ in range(len(self._margins), count)]

    def risk(self, features: Features) -> Array:
        """Return the chance that a round of each point fails or breaches a guard."""
        clean = np.ones(len(features.arms))
        for margin in self._margins:
            clean *= 1 - margin.risk(features)
        return 1 - clean

    def state(self) -> list[State]:
        """Return each margin's state."""
        return [margin.state() for margin in self._margins]

    def inherit(self, states: list[State]) -> None:
        """Start with all of another's rounds as borrowed."""
        for state in states:
            state["cells"] = [[0, arm, -1, 1, value] for _, arm, _, _, value in state["cells"]]
        self.load(states)

    def load(self, states: list[State]) -> None:
        """Go on from these states."""
        self._make(len(states))
        for margin, state in zip(self._margins, states, strict=True):
            margin.load(state)
