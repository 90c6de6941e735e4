"""Tells workloads apart by their signals.

A workload is the box that its signals have covered while they moved without a jump. So a load that
rises and falls stays one workload, and a mix that switches makes two.
"""

from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from statistics import fmean

from abob_core.learn.context.signals import Point
from abob_core.space.datatypes import State

MAX_WORKLOADS = 8
_FOUNDING = 3
"""Rounds in a row that must agree on a new workload. Fewer are a spike."""
_YOUNG = 12
"""Until so many rounds have shown the jitter, a jump could pass for it, so no box grows."""
_TIE = 0.5
"""Boxes whose distances differ by less than so many margins are equally near."""
_SMOOTHING = 0.2
"""A box follows a mean of about five rounds, or noise would stretch it."""


@dataclass
class _Host:
    workload: int = 0
    last: Point = field(default_factory=dict)
    """The latest round that fitted its workload."""
    smooth: Point = field(default_factory=dict)
    strays: list[Point] = field(default_factory=list)
    """The rounds since, which fitted none."""


class Workloads:
    """Numbers them from 0. Each host is in one at a time. `margin` gives a signal's tolerance."""

    def __init__(self, margin: Callable[[str], float]) -> None:
        self._margin = margin
        self.load({"boxes": [{}], "hosts": [], "rounds": 0})

    def __len__(self) -> int:
        return len(self._boxes)

    def current(self, host: str | None) -> int:
        """Return the workload that a host last showed."""
        return self._hosts[host].workload if host in self._hosts else 0

    def recognise(self, host: str | None, point: Point) -> int | None:
        """Return the workload of a host's next round, or None if that is too strange to tell."""
        self._rounds += 1
        own = self._hosts.setdefault(host, _Host())
        gaps = self._gaps(point)
        # Workloads that have grown into each other are one, and the oldest stands for them.
        bar = max(min(gaps), min(min(gaps) + _TIE, 1))
        nearest = next(number for number, gap in enumerate(gaps) if gap <= bar)
        if gaps[nearest] > 1:
            if own.last and self._alike(own.last, point):
                nearest = own.workload
            else:
                own.strays = [*(s for s in own.strays if self._alike(s, point)), point]
                if len(own.strays) < _FOUNDING:
                    return None
                if len(self._boxes) < MAX_WORKLOADS:
                    means = {n: fmean(s[n] for s in own.strays if n in s) for n in point}
                    nearest = len(self._boxes)
                    self._boxes.append({name: [mean, mean] for name, mean in means.items()})
        self._enter(own, nearest, point)
        return nearest

    def _alike(self, left: Point, right: Point) -> bool:
        return all(abs(left.get(name, v) - v) <= self._margin(name) for name, v in right.items())

    def _gaps(self, point: Point) -> list[float]:
        """Return how far a point lies outside each box, in margins."""
        gaps = [0.0] * len(self._boxes)
        for name, value in point.items():
            ends = [box.get(name, [value, value]) for box in self._boxes]
            margin, widest = self._margin(name), max(high - low for low, high in ends)
            # A signal that wanders within one workload may do so while another is away.
            reach = widest if widest > 2 * margin else 0
            outside = ((max(low - value, value - high) - reach) / margin for low, high in ends)
            gaps = list(map(max, gaps, outside))
        return gaps

    def _enter(self, own: _Host, workload: int, point: Point) -> None:
        box = self._boxes[workload]
        for name, value in point.items():
            low, high = box.get(name, [value, value])
            if workload != own.workload or name not in own.smooth:
                smooth = max(low, min(value, high))
            else:
                smooth = own.smooth[name] + _SMOOTHING * (value - own.smooth[name])
            grown = [min(low, smooth), max(high, smooth)]
            own.smooth[name], box[name] = smooth, grown if self._rounds > _YOUNG else [smooth] * 2
        own.workload, own.last, own.strays = workload, point, []

    def state(self) -> State:
        """Return the boxes, and where each host stands."""
        hosts = [[host, asdict(own)] for host, own in self._hosts.items()]
        return {"boxes": list(map(dict, self._boxes)), "hosts": hosts, "rounds": self._rounds}

    def load(self, state: State) -> None:
        """Go on from `state`."""
        self._boxes: list[dict[str, list[float]]] = state["boxes"]
        self._hosts = {host: _Host(**own) for host, own in state["hosts"]}
        self._rounds: int = state["rounds"]
