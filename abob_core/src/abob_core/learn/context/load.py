"""How a metric follows the context signals, such as the offered load, within a workload.

It is a linear regression of the metric's logarithm on the signals' logarithms, so a power law. A
metric with both signs is regressed as it is. Only repeats of one configuration are compared, so
that no knob's effect can pass for the load's.
"""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
from msgspec import Struct

from abob_core.learn.context.signals import LARGEST, RANGE, Point
from abob_core.space.values import Array, Labels

Columns: TypeAlias = Mapping[str, Any]
"""Each signal's value in one round, or an array of its values in many. NaN is a missing value."""
_RIDGE = 0.01
"""A signal must have moved by about 10% before its slope is believed."""
_CLIP = 4.5
"""No round counts as more than so many median errors off, which is three standard deviations."""


class LoadEffect(Struct, frozen=True):
    """A fitted regression. An empty one leaves every value as it is."""

    logarithmic: bool = True
    scales: dict[str, float] = {}
    slopes: dict[str, float] = {}
    centres: dict[int, Point] = {}
    """The mean signals of each workload."""
    offsets: dict[int, float] = {}
    """The effect at each centre."""

    def removed(self, values: Any, signals: Columns, workload: int) -> Any:
        """Return what a value, or an array of them, would have been at the usual load."""
        return self._shifted(values, -self._effect(signals, workload))

    def added(self, values: Any, signals: Columns, workload: int) -> Any:
        """Undo `removed`."""
        return self._shifted(values, self._effect(signals, workload))

    def _effect(self, signals: Columns, workload: int) -> Any:
        effect: Any = self.offsets.get(workload, 0.0)
        for name, centre in self.centres.get(workload, {}).items():
            gaps = _placed(signals.get(name, np.nan), self.scales[name]) - centre
            effect = effect + self.slopes[name] * np.where(np.isnan(gaps), 0.0, gaps)
        return effect

    def _shifted(self, values: Any, effect: Any) -> Any:
        with np.errstate(all="ignore"):
            new = values * np.exp(effect) if self.logarithmic else values + effect
        return np.where(np.isfinite(new), new, values)

    def refitted(
        self, values: Array, signals: Columns, workloads: Labels, repeats: Labels
    ) -> "LoadEffect":
        """Fit the effect on some rounds. Those with the same label in `repeats` are compared.

        Each workload keeps its usual level, so a bandit sees no step when the slopes change.
        """
        logarithmic = bool((values >= 0).all() or (values <= 0).all())
        used = values != 0 if logarithmic else np.ones(len(values), dtype=bool)
        signals = {n: own[used] for n, own in signals.items() if not np.isnan(own[used]).all()}
        if not signals:
            return LoadEffect()
        levels = np.log(np.abs(values[used])) if logarithmic else values
        workloads, repeats = workloads[used], np.unique(repeats[used], return_inverse=True)[1]
        scales = {name: _usual_size(own) for name, own in signals.items()}
        placed = {name: _placed(own, scales[name]) for name, own in signals.items()}
        centres, offsets = {}, {}
        for workload in np.unique(workloads).tolist():
            own = workloads == workload
            known = {name: v[own & ~np.isnan(v)] for name, v in placed.items()}
            centres[workload] = {name: float(v.mean()) for name, v in known.items() if len(v)}
            if logarithmic == self.logarithmic:
                before = self._effect({name: v[own] for name, v in signals.items()}, workload)
                offsets[workload] = float(np.mean(before))
        moves = np.column_stack([_about_mean(own, repeats) for own in placed.values()])
        slopes = dict(zip(signals, _slopes(moves, levels, repeats).tolist(), strict=True))
        return LoadEffect(logarithmic, scales, slopes, centres, offsets)


def without_load(
    values: Array, signals: Mapping[str, Array], arms: Labels, workloads: Labels
) -> Array:
    """Return what some rounds would have measured under the mean signals of their workloads."""
    repeats = arms * (int(workloads.max()) + 1) + workloads
    effect, usual = LoadEffect().refitted(values, signals, workloads, repeats), values.copy()
    for workload in effect.centres:
        own = workloads == workload
        usual[own] = effect.removed(values[own], {n: v[own] for n, v in signals.items()}, workload)
    return usual


def _slopes(moves: Array, levels: Array, repeats: Labels) -> Array:
    """Regress twice. The second time, the outliers of the first are pulled in."""
    normal = moves.T @ moves + _RIDGE * np.eye(moves.shape[1])
    with np.errstate(all="ignore"):
        rises = _about_mean(levels, repeats)
        expected = moves @ np.linalg.solve(normal, moves.T @ rises)
        errors, repeated = rises - expected, np.bincount(repeats)[repeats] > 1
        most = _CLIP * np.median(np.abs(errors[repeated])) if repeated.any() else 0.0
        slopes = np.linalg.solve(normal, moves.T @ (expected + np.clip(errors, -most, most)))
    return np.where(np.isfinite(slopes), slopes, 0.0)


def _usual_size(signal: Array) -> float:
    sizes = np.abs(signal[~np.isnan(signal) & (signal != 0)])
    return float(np.median(sizes)) if len(sizes) else 1.0


def _placed(signal: Any, scale: float) -> Any:
    with np.errstate(over="ignore"):
        return np.arcsinh(RANGE * np.clip(np.divide(signal, scale), -LARGEST, LARGEST))


def _about_mean(values: Array, groups: Labels) -> Array:
    """Return each value less its group's mean, and 0 for one that is missing."""
    known = ~np.isnan(values)
    sums, counts = np.bincount(groups, np.where(known, values, 0)), np.bincount(groups, known)
    return np.where(known, values - (sums / np.maximum(counts, 1))[groups], 0)
