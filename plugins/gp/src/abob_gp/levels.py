"""Centres each task's values, and pulls in those that lie far from its best ones."""

from dataclasses import dataclass, replace

import numpy as np

from abob_core import Array, Labels
from abob_gp import settings
from abob_gp.cells import ARM, TASK, VALUE


@dataclass(frozen=True)
class Levels:
    """Outside a task's band, values are compressed. Else one cliff or outlier would set the fit."""

    centres: Array
    lows: Array
    highs: Array
    """For each task, its prior mean and the ends of its band."""
    scale: float = 1.0
    """A distance d from the band counts as `scale` × log(1 + d / `scale`)."""

    @classmethod
    def constant(cls, centre: float) -> "Levels":
        """Give all tasks one centre, and compress nothing."""
        everywhere = np.full(settings.TASKS, np.inf)
        return cls(np.full(settings.TASKS, centre), -everywhere, everywhere)

    @classmethod
    def of(cls, cells: Array, scale: float, baseline: int | None) -> "Levels":
        """Lay each task's band around its best cells and the baseline, and centre it on all."""
        levels = replace(cls.constant(0.0), scale=scale)
        tasks = cells[:, TASK].astype(np.intp)
        for task in np.unique(tasks):
            own = np.sort(cells[tasks == task, VALUE])
            usual = cells[(tasks == task) & (cells[:, ARM] == baseline), VALUE]
            # The very best cell sets neither end, since it may be an outlier.
            good = min(own[int(0.9 * (len(own) - 1))], max(usual, default=np.inf))
            levels.lows[task] = good - settings.BAND * scale
            levels.highs[task] = own[-2:][0] + settings.BAND * scale
            levels.centres[task] = levels.modelled(own, task).mean()
        return levels

    def modelled(self, values: Array, tasks: Labels | int) -> Array:
        """Return values as the Gaussian process is given them."""
        inside = np.clip(values, self.lows[tasks], self.highs[tasks])
        beyond = np.sign(values - inside) * np.log1p(np.abs(values - inside) / self.scale)
        modelled: Array = inside + self.scale * beyond - self.centres[tasks]
        return modelled

    def raw(self, modelled: float, task: int) -> float:
        """Undo `modelled`."""
        value = modelled + self.centres[task]
        inside = np.clip(value, self.lows[task], self.highs[task])
        beyond = np.expm1(min(abs(value - inside) / self.scale, 50))
        return float(inside + np.sign(value - inside) * self.scale * beyond)
