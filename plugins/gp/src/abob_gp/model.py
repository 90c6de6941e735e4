"""The Gaussian process over a fixed list of arms, updated one measurement at a time."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from abob_core import Array, Labels, State
from abob_gp.candidates import candidates
from abob_gp.fitting import Prior
from abob_gp.history import History
from abob_gp.list_layout import LIST_BELIEFS, ListLayout
from abob_gp.memory import ARM, COUNT, VALUE, sample
from abob_gp.posterior import ROOM, Posterior

_REBUILD = 0.3
"""The posterior is built again after new arms in this share of the rounds since the last change."""
_OLDEST = 60
"""Beyond this age, rebuilds get no rarer."""


class Model(History):
    """Predicts the warped metric of the candidates, `arms`, under the present workload.

    `refresh` judges everything anew and builds the posterior, and `add` updates it cheaply. `load`
    repeats both steps, so it rounds alike.
    """

    arms: Labels
    visits: Array
    """How often each candidate was measured in this segment."""
    untried: Array
    """1 for a candidate that was never tried under a workload like this one, down to 0."""
    posterior: Posterior

    def __init__(self, coordinates: Array, columns: tuple[int, ...]) -> None:
        self._coordinates = coordinates
        super().__init__(layout := ListLayout(coordinates, columns), Prior(layout, LIST_BELIEFS))
        self._pool = layout.features(np.zeros(0, dtype=np.intp))
        self._wanted: list[int] = []
        self._focus = 0
        self._build()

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

    def knows(self, arm: int) -> bool:
        """Say whether an arm is a candidate."""
        return self.place(arm) is not None

    def count(self, arm: int) -> float:
        """Return how often a candidate was measured in this segment."""
        return float(self.visits[self.arms.searchsorted(arm)])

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
        super().add(arm, value)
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

    def stale(self, noise: float) -> bool:
        """Say whether enough has happened for a refresh, given a new estimate of the noise."""
        return (
            len(self._cells) - self._built >= ROOM
            or self._unbuilt >= _REBUILD * min(max(self.age, 1), _OLDEST)
            or self._noise_moved(noise)
        )

    def refresh(self, noise: float | None, wanted: Sequence[int]) -> None:
        """Judge everything anew, and make candidates of `wanted`. An unknown noise is None."""
        self._judge(noise)
        self._focus = int(self.arms[self.posterior.mean.argmax()])
        self._wanted = list(wanted)
        self._build()

    def _build(self) -> None:
        data = sample(self._cells, self._noises, self._units)
        needed = np.array([*data.arms, *self._wanted], dtype=np.intp)
        self.arms = candidates(self._coordinates, needed, self._focus, abs(int(data.times.sum())))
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
        own = {"built": self._built, "wanted": list(self._wanted), "focus": self._focus}
        return super().state() | own

    def load(self, state: State) -> None:
        """Go on from `state`."""
        super().load(state)
        cells, self._cells = self._cells, self._cells[: state["built"]]
        self._wanted, self._focus = list(state["wanted"]), state["focus"]
        self._build()
        for cell in cells[self._built :]:
            self._update(cell)
        self._cells = cells
