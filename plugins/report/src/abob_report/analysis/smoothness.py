"""The Lipschitz check of the ABoB paper: do nearby arms perform alike?

An arm's slope is the mean of |r_j - r_i| / |x_j - x_i| over its nearest neighbours j. On a smooth
landscape the slopes are lower than when the same values are dealt out to the arms at random.
"""

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from scipy.spatial import KDTree

from abob_core import Array, Metric
from abob_core.driving import show_amount
from abob_report.text import counted, fit

NEIGHBOURS = 4
_SHUFFLES = 999
_SHUFFLES_KEPT = 20
_FEWEST_ARMS = 8
_MOST_PROBES = 2000
_SIGNIFICANCE = 0.01
_SMOOTH_RATIO = 0.7


@dataclass(frozen=True)
class Smoothness:
    """The outcome of the check. The figures are None where it could not be made."""

    verdict: Literal["smooth", "weak", "rough", "unknown"]
    arms: int
    real: float | None = None
    """The typical slope, in the metric's units per whole range of a knob."""
    shuffled: float | None = None
    ratio: float | None = None
    p_value: float | None = None
    """The share of the shuffles that were as smooth."""
    real_slopes: Array = field(default_factory=lambda: np.zeros(0))
    shuffled_slopes: Array = field(default_factory=lambda: np.zeros(0))

    def as_dict(self) -> dict[str, Any]:
        """Return what `--json` prints."""
        names = "verdict", "arms", "real", "shuffled", "ratio", "p_value"
        return {name: getattr(self, name) for name in names}

    def reading(self, clustered: bool = True) -> str:
        """Give the verdict in a sentence, with what it means for clusters if there are any."""
        if self.ratio is None:
            if self.arms >= _FEWEST_ARMS:
                return "Cannot tell: every configuration gave the same value."
            return (
                f"Cannot tell: the check needs {_FEWEST_ARMS} measured configurations, "
                f"and has {self.arms}."
            )
        size = f"neighbouring configurations differ {self.ratio:.0%} as much as shuffled ones"
        helps = "should help" if self.verdict == "smooth" else "may help a little"
        advice = f", so clustering them {helps}" if clustered else ""
        return {
            "smooth": f"Smooth: {size}{advice}.",
            "weak": f"Weakly smooth: {size}{advice}.",
            "rough": f"No smoothness was detected: {size}, which could be chance.",
        }[self.verdict]

    def figures(self, metric: Metric) -> list[str]:
        """Give the numbers behind the verdict, if there are any."""
        if self.real is None or self.shuffled is None:
            return []
        real, shuffled = (show_amount(s, fit(metric.unit, 20)) for s in (self.real, self.shuffled))
        return [
            f"Typical slope of {fit(metric.name, 40)}, per whole range of a knob: "
            f"{real} real, {shuffled} shuffled.",
            f"From {counted(self.arms, 'configuration')}, {NEIGHBOURS} neighbours each and "
            f"{_SHUFFLES} shuffles; p = {self.p_value:.3f}.",
        ]


def check_smoothness(coordinates: Array, values: Array, seed: int) -> Smoothness:
    """Compare real slopes with shuffled ones. Arms whose value is not finite are left out."""
    known = np.isfinite(values)
    if not known.any():
        return Smoothness("unknown", 0)
    # Rows of a table may repeat a configuration, and there is no slope over no distance.
    points, twins = np.unique(coordinates[known], axis=0, return_inverse=True)
    twins = twins.ravel()
    values = values[known] - values[known][0]
    values = np.bincount(twins, values) / np.bincount(twins)
    if len(points) < _FEWEST_ARMS or not np.ptp(values):
        return Smoothness("unknown", len(points))

    rng = np.random.default_rng(seed)
    probes = np.sort(rng.permutation(len(points))[:_MOST_PROBES])
    distances, near = KDTree(points).query(points[probes], NEIGHBOURS + 1)
    involved, places = np.unique(near, return_inverse=True)
    places, distances = places.reshape(near.shape), np.maximum(distances[:, 1:], 1e-12)

    def slopes(dealt: Array) -> Array:
        ratios = np.abs(dealt[places[:, 1:]] - dealt[places[:, :1]]) / distances
        return np.asarray(ratios.mean(axis=1))

    real = slopes(values[involved])
    deals = (rng.choice(values, len(involved), replace=False) for _ in range(_SHUFFLES))
    shuffled = np.array(list(map(slopes, deals)))
    # A few wild arms would decide a mean; but where most arms are equal, a median sees nothing.
    own, theirs = float(np.median(real)), np.median(shuffled, axis=1)
    if not theirs.all():
        own, theirs = float(real.mean()), shuffled.mean(axis=1)
    p_value = (1 + int((theirs <= own * (1 + 1e-9)).sum())) / (1 + _SHUFFLES)
    usual = float(theirs.mean())
    ratio = own / usual if usual else 1.0
    return Smoothness(
        "rough" if p_value > _SIGNIFICANCE else "smooth" if ratio <= _SMOOTH_RATIO else "weak",
        len(points),
        own,
        usual,
        ratio,
        p_value,
        real,
        shuffled[:_SHUFFLES_KEPT].flatten(),
    )
