"""The scale on which a metric is averaged, so that a few wild values do not decide the picture."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from abob_core import Array, Labels

_TAIL = 0.025
_FEWEST_TO_TRIM = 12
_REPEATS = 3
"""An arm's median over this many rounds is no accident, however far out it lies."""


@dataclass(frozen=True)
class Scale:
    """Logarithmic for a positive metric, whose drift and noise tend to multiply; else linear."""

    log: bool
    low: float
    high: float
    """The fences, in the metric's units. A value beyond one counts as if it lay on it."""

    @classmethod
    def of(cls, arms: Labels, values: Array) -> Self:
        """Fence in the bulk of the rounds and of the arms, with half as much to spare.

        The rounds alone would not do: a good learner spends nearly all of them on one arm.
        """
        if not len(values):
            return cls(False, 0.0, 0.0)
        whole = cls(bool(values.min() > 0), float(values.min()), float(values.max()))
        if len(values) < _FEWEST_TO_TRIM:
            return whole
        scores = whole.forward(values)
        order = np.argsort(scores)
        ranked, owners = scores[order], arms[order]
        counts = np.unique(owners, return_counts=True)[1]
        medians = ranked[np.argsort(owners, kind="stable")][np.cumsum(counts) - 1 - counts // 2]
        bulk = np.r_[_bulk(ranked), _bulk(np.sort(medians)), medians[counts >= _REPEATS]]
        if not (spare := np.ptp(bulk) / 2):
            return whole
        low, high = bulk.min() - spare, bulk.max() + spare
        return cls(
            whole.log,
            float(whole.back(low)) if low > ranked[0] else whole.low,
            float(whole.back(high)) if high < ranked[-1] else whole.high,
        )

    def forward(self, values: Array) -> Array:
        """Turn values of the metric into scores, which may be averaged."""
        fenced: Array = np.clip(values, self.low, self.high)
        return np.log(fenced) if self.log else fenced

    def back(self, scores: Array) -> Array:
        """Turn scores into the metric's units."""
        return np.exp(np.minimum(scores, 680)) if self.log else scores


def _bulk(ranked: Array) -> Array:
    trim = max(1, int(_TAIL * len(ranked)))
    return ranked[trim:-trim]
