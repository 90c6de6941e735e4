"""How a metric follows the signals, such as the load, within a workload.

Only repeats of one configuration on one host are compared, so no knob's effect can pass for it.
"""

import math
from dataclasses import asdict, dataclass, field

import numpy as np

from abob_core.learn.context.signals import Point
from abob_core.space.datatypes import Array, State

_RIDGE = 0.01
"""A signal must have moved by about 10% before its slope is believed."""
_KEPT = 0.998
"""The slopes are of about the last 500 repeats."""
_MEMORY = 200
"""A mean is of about so many rounds. Over fewer, a slow signal would move less than its noise."""
_CLIP, _SETTLED = 3.0, 8
"""After 8 repeats, none counts as more than three deviations off, which tames an incident."""
_ARMS = 256
"""The arms whose means are remembered."""


@dataclass
class _Mean:
    point: Point = field(default_factory=dict)
    level: float = 0.0
    count: int = 0

    def gaps(self, point: Point) -> Point:
        return {name: value - self.point.get(name, value) for name, value in point.items()}

    def add(self, point: Point, level: float) -> None:
        self.count = min(self.count + 1, _MEMORY)
        for name, gap in self.gaps(point).items():
            self.point[name] = point[name] - gap + gap / self.count
        self.level += (level - self.level) / self.count


class Slopes:
    """A linear regression on the metric's logarithm or, once it has had both signs, on itself."""

    _slopes: Point
    _sums: Array
    _repeats: int

    def __init__(self, signs: list[bool] | None = None) -> None:
        empty: State = {"slopes": {}, "sums": [[0.0]], "arms": [], "centres": [], "repeats": 0}
        self.load({**empty, "variance": 0.0, "signs": signs or []})

    def shifted(self, value: float, workload: int, point: Point, way: int) -> float:
        """Return a value with the signals' effect taken out (`way` -1) or put in (1)."""
        centre = self._centres.get(workload, _Mean())
        effect = way * (centre.level + self._effect(centre.gaps(point)))
        new = value + effect if len(self._signs) > 1 else value * math.exp(min(effect, 700))
        return new if math.isfinite(new) else value

    def _effect(self, gaps: Point) -> float:
        return sum(self._slopes.get(name, 0.0) * gap for name, gap in gaps.items())

    def add(self, key: str, workload: int, point: Point, value: float) -> None:
        """Learn from a round. Those with the same `key` are repeats."""
        if value and (value > 0) not in self._signs:
            self.load(Slopes([*self._signs, value > 0]).state())
        if len(self._signs) < 2 and not value:
            return
        level = value if len(self._signs) > 1 else math.log(abs(value))
        # A new slope turns about the usual signals, so that it leaves the usual level as it was.
        centre = self._centres.setdefault(workload, _Mean())
        centre.add(point, centre.level + self._effect(centre.gaps(point)))
        self._arms[key] = mean = self._arms.pop(key, _Mean())
        if len(self._arms) > _ARMS:
            del self._arms[next(iter(self._arms))]
        if mean.count:
            self._regress(mean.gaps(point), level - mean.level, mean.count / (mean.count + 1))
        mean.add(point, level)

    def _regress(self, gaps: Point, rise: float, weight: float) -> None:
        names = list(dict.fromkeys([*self._slopes, *gaps]))
        expected, most = self._effect(gaps), _CLIP * math.sqrt(self._variance) or math.inf
        error = rise - expected
        if self._repeats >= _SETTLED:
            error = max(-most, min(error, most))
        row = np.array([expected + error, *(gaps.get(name, 0.0) for name in names)])
        with np.errstate(all="ignore"):
            sums = np.pad(self._sums, (0, len(row) - len(self._sums)))
            sums = _KEPT * sums + weight * np.outer(row, row)
        if np.isfinite(sums).all():
            self._sums, self._repeats = sums, min(self._repeats + 1, _MEMORY)
            self._variance += (error * error - self._variance) / self._repeats
            slopes = np.linalg.solve(sums[1:, 1:] + _RIDGE * np.eye(len(names)), sums[1:, 0])
            self._slopes = dict(zip(names, slopes.tolist(), strict=True))

    def state(self) -> State:
        """Return what was learnt, as plain data."""
        return {
            "signs": list(self._signs),
            "slopes": dict(self._slopes),
            "sums": self._sums.tolist(),
            "variance": self._variance,
            "repeats": self._repeats,
            "arms": [[key, asdict(mean)] for key, mean in self._arms.items()],
            "centres": [[key, asdict(mean)] for key, mean in self._centres.items()],
        }

    def load(self, state: State) -> None:
        """Go on from `state`."""
        self._signs: list[bool] = state["signs"]
        self._slopes = state["slopes"]
        self._sums = np.array(state["sums"])
        self._variance: float = state["variance"]
        self._repeats = state["repeats"]
        self._arms = {key: _Mean(**mean) for key, mean in state["arms"]}
        self._centres = {key: _Mean(**mean) for key, mean in state["centres"]}
