"""Tells whether the workload has changed: by the context signals, or by the metric alone.

By signals, a workload is the box that they have covered while they moved without a jump. So a load
that rises and falls stays one workload, and a mix that switches makes two. A change that no signal
shows is found by `steady_rounds`, since the same arms then give other values.
"""

import math
from collections.abc import Mapping
from statistics import fmean

import numpy as np
from msgspec import Struct, field

from abob_core.learn.context.signals import Point
from abob_core.space.values import Array, Labels

MAX_WORKLOADS = 8
_FOUNDING = 3
"""Rounds in a row that must agree on a new workload. Fewer are a spike."""
_YOUNG = 12
"""Until so many rounds have shown the jitter, a jump could pass for it, so no box grows."""
_TIE = 0.5
"""Boxes whose distances differ by less than so many margins are equally near."""
_SMOOTHING = 0.2
"""A box follows a mean of about five rounds, or noise would stretch it."""
_SHORTEST = 24
"""The latest rounds that are always taken to be of one workload."""
_DISAGREEMENT = 6.0
"""How many standard deviations apart older and newer rounds must be to show a change."""


class _Host(Struct):
    workload: int = 0
    last: Point = {}
    """The latest round that fitted its workload."""
    smooth: Point = {}
    strays: list[Point] = []
    """The rounds since then, which fitted no workload."""


class Workloads(Struct):
    """The workloads that the signals have shown, numbered from 0. A host is in one at a time."""

    boxes: list[dict[str, list[float]]] = field(default_factory=lambda: [{}])
    hosts: dict[str, _Host] = {}
    rounds: int = 0

    def current(self, host: str) -> int:
        """Return the workload that a host last showed."""
        return self.hosts[host].workload if host in self.hosts else 0

    def recognise(self, host: str, point: Point, margins: Mapping[str, float]) -> int | None:
        """Return the workload of a host's next round, or None if it fits none.

        `margins` says for each signal how far apart two values may lie, and still be alike.
        """

        def alike(other: Point) -> bool:
            return all(abs(other.get(name, v) - v) <= margins[name] for name, v in point.items())

        self.rounds += 1
        own = self.hosts.setdefault(host, _Host())
        gaps = self._gaps(point, margins)
        # Workloads that have grown into each other are one, and the oldest stands for them.
        bar = max(min(gaps), min(min(gaps) + _TIE, 1))
        nearest = next(number for number, gap in enumerate(gaps) if gap <= bar)
        if gaps[nearest] > 1:
            if own.last and alike(own.last):
                nearest = own.workload
            else:
                own.strays = [*filter(alike, own.strays), point]
                if len(own.strays) < _FOUNDING:
                    return None
                if len(self.boxes) < MAX_WORKLOADS:
                    means = {n: fmean(s[n] for s in own.strays if n in s) for n in point}
                    nearest = len(self.boxes)
                    self.boxes.append({name: [mean, mean] for name, mean in means.items()})
        self._enter(own, nearest, point)
        return nearest

    def _gaps(self, point: Point, margins: Mapping[str, float]) -> list[float]:
        """Return how far a point lies outside each box, in margins."""
        gaps = [0.0] * len(self.boxes)
        for name, value in point.items():
            ends = [box.get(name, [value, value]) for box in self.boxes]
            margin, widest = margins[name], max(high - low for low, high in ends)
            # A signal that wanders within one workload may do so while another is away.
            leeway = widest if widest > 2 * margin else 0
            outside = ((max(low - value, value - high) - leeway) / margin for low, high in ends)
            gaps = list(map(max, gaps, outside))
        return gaps

    def _enter(self, own: _Host, workload: int, point: Point) -> None:
        box = self.boxes[workload]
        for name, value in point.items():
            low, high = box.get(name, [value, value])
            if workload != own.workload or name not in own.smooth:
                smooth = max(low, min(value, high))
            else:
                smooth = own.smooth[name] + _SMOOTHING * (value - own.smooth[name])
            grown = [min(low, smooth), max(high, smooth)]
            own.smooth[name], box[name] = smooth, grown if self.rounds > _YOUNG else [smooth] * 2
        own.workload, own.last, own.strays = workload, point, []


def steady_rounds(arms: Labels, values: Array) -> int:
    """Count the latest rounds over which the same arms gave the same values."""
    index = np.unique(arms[::-1], return_inverse=True)[1]
    values = values[::-1]
    span = _SHORTEST
    while span < len(values):
        end = min(len(values), span + span // 2)
        if _disagreement(index[:end], values[:end], span) > 1:
            # A change inside a stride passes for noise, and may show only a stride or two later.
            splits = np.linspace(span // 3, end, 48, endpoint=False, dtype=int).tolist()
            scores = [_disagreement(index[:end], values[:end], split) for split in splits]
            return int(splits[max(0, int(np.argmax(scores)) - 1)])
        span = end
    return len(values)


def _disagreement(index: Labels, values: Array, split: int) -> float:
    """Rate how far the arms' means before and after `split` differ. Above 1 is more than noise."""
    cells = 2 * index + (np.arange(len(index)) >= split)
    size = 2 * (int(index.max()) + 1)
    counts = np.bincount(cells, minlength=size)
    means = np.bincount(cells, values, size) / np.maximum(counts, 1)
    shared = (counts[0::2] > 0) & (counts[1::2] > 0)
    spare = len(values) - np.count_nonzero(counts)
    if not shared.any() or spare < 8:
        return 0.0
    noise = ((values - means[cells]) ** 2).sum() / spare + 1e-18
    gaps = (means[0::2] - means[1::2])[shared]
    weights = 1 / (1 / counts[0::2][shared] + 1 / counts[1::2][shared])
    excess = (weights * gaps**2).sum() / noise - len(gaps)
    return float(excess / (_DISAGREEMENT * math.sqrt(2 * len(gaps)) + _DISAGREEMENT**2))
