"""The model of the metric in a search."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from abob_core import Array, Labels, State
from abob_gp.fitting import Beliefs, Prior
from abob_gp.history import History
from abob_gp.kernel import exponential
from abob_gp.memory import ARM, COUNT, SEGMENT, VALUE, sample
from abob_gp.search.layout import SearchLayout
from abob_gp.search.regression import Regression

BELIEFS = Beliefs(
    exponential, level=0.5, joint=6.0, own=0.008, stretch=5.0, additive=2.5, sd_additive=1.5,
    sd_joint=0.4, sd_stretch=0.3, sd_knob=1.0, tails=2.0,
)  # fmt: skip
"""Far points may differ by much, and nearly all of it comes from the knobs, of which a few may
matter far more than the rest. Whether they add up is left to the data. The joint part is held
close to its median, or a few dull trials would talk the search into stopping."""
_UNIT = 0.15
"""Configurations are taken to differ by 15% or more, unless the metric's whole span is less. A unit
that followed the arms' spread would shrink on a plateau, and the search would stall there."""
_FIRST_VALUES = 12
"""So many values are needed to judge that span."""
_SPREADS = 2.0
"""The unit, in spreads of the arms, where that is more: the arms crowd around the best."""
_DOUBT = 0.6
"""Each fit leans to knob weights drawn afresh, with this share of the prior's spread. So a knob
that the data cannot yet judge is at times taken to matter, and gets its trial."""
_REFIT = 0.1
"""The kernel is fitted again when the cells have grown by this share."""
_REPEATS = 16
"""Cells between two refreshes, at most. Repeats are merged then, which keeps a round cheap."""
_WORST = 24
"""The worst arms are remembered for good, or their cliffs would be found again."""


@dataclass(frozen=True)
class Built:
    """The model as it stands."""

    regression: Regression
    floor: float
    arms: Labels
    """The remembered arms, in rising order."""
    means: Array
    visits: Array
    """How often each was measured under this workload."""


class SearchModel(History):
    """Predicts the warped metric of any point. All of it is computed from the cells."""

    def __init__(
        self, layout: SearchLayout, baseline: int | None, rng: np.random.Generator
    ) -> None:
        super().__init__(layout, Prior(layout, BELIEFS), _UNIT)
        self._baseline, self._rng = baseline, rng
        self._refit, self._fresh = _REFIT, 0
        self._built: Built | None = None

    @property
    def built(self) -> Built:
        """The regression, and what it makes of the remembered arms."""
        if self._built is None:
            data = sample(self._cells, self._noises, self._units)
            kernel = self._prior.kernel(self._weights, self.unit, self.noise)
            seen = self._layout.features(data.arms)
            regression = Regression(seen, data, kernel, self._correlations)
            arms, first, places = np.unique(data.arms, return_index=True, return_inverse=True)
            counts = self._cells[:, COUNT] * (data.segments == len(self._noises) - 1)
            visits = np.bincount(places, counts, len(arms)).astype(float)
            self._built = Built(regression, data.floor, arms, regression.fitted[first], visits)
        return self._built

    @property
    def floor(self) -> float:  # type: ignore[override]
        """Values below this are taken as this."""
        return self.built.floor

    def count(self, arm: int) -> float:
        """Return how often an arm was measured in this segment."""
        cells = self._cells
        present = (cells[:, ARM] == arm) & (cells[:, SEGMENT] == len(self._noises) - 1)
        return float(cells[present, COUNT].sum())

    def predict(self, arm: int, noises: float) -> tuple[float, float]:
        """Return the mean and the deviation of an arm's value, with so many noises added."""
        seen = self.built.regression.at(self._layout.features(np.array([arm])))
        return float(seen.mean[0]), float(np.sqrt(seen.variance[0] + noises * self.noise))

    def anchor(self) -> list[int]:
        """Return the best arm of those measured more than once, if there is one."""
        built = self.built
        places = np.flatnonzero(built.visits > 1)
        return [int(built.arms[places[built.means[places].argmax()]])] if len(places) else []

    def add(self, arm: int, value: float | None) -> None:
        """Take in an arm's value. A failure only passes the time.

        As a low value it would hide a gain on the way to it. The margins keep it in view.
        """
        if value is None:
            self.now += 1
        else:
            super().add(arm, value)
        self._built, self._fresh = None, self._fresh + 1

    def stale(self, noise: float) -> bool:
        """Say whether enough has happened for a refresh, given a new estimate of the noise."""
        young = len(self._units) > 1 and self._fresh >= _REFIT * self.age
        due = self._unfitted >= _REFIT * len(self._cells) or self._fresh >= _REPEATS
        return young or due or self._noise_moved(noise)

    def refresh(self, noise: float | None, wanted: Sequence[int]) -> None:
        """Judge everything anew. An unknown noise is None."""
        self._cells = self._cells[self._cells[:, COUNT] > 0]
        self._judge(noise)
        self._built, self._fresh = None, 0

    def _kept(self) -> Sequence[int]:
        worst = self._cells[np.argsort(self._cells[:, VALUE], kind="stable")[:_WORST], ARM]
        return [*worst.tolist(), *([] if self._baseline is None else [self._baseline])]

    def _next_unit(self, seen: float) -> float:
        values = self.measurements()
        span = float(np.ptp(values)) if len(values) >= _FIRST_VALUES else math.inf
        return max(_SPREADS * seen, min(_UNIT, 2 * span)) or self.unit

    def _prior_mean(self) -> Array:
        return _DOUBT * self._rng.standard_normal(self._prior.size) * self._prior.of_knobs

    def state(self) -> State:
        """Return the cells, and all that the last refresh judged."""
        return super().state() | {"fresh": self._fresh}

    def load(self, state: State) -> None:
        """Go on from `state`."""
        super().load(state)
        self._built, self._fresh = None, state["fresh"]
