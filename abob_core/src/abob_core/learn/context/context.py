"""What the context signals say of a round: its workload, and their effect on its metrics."""

import copy
from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import NamedTuple

from abob_core.learn.context.load import Slopes
from abob_core.learn.context.signals import Point, Signals
from abob_core.learn.context.workloads import Workloads
from abob_core.space.datatypes import State

TUNED = ""
"""Stands for the name of the tuned metric."""


class Situation(NamedTuple):
    """Where a round took place."""

    workload: int
    point: Point
    familiar: bool = True
    """False if the signals fit no workload, as in a spike. Such a round teaches nothing."""


class Context:
    """With no signals, there is one workload and every value stays as it is."""

    def __init__(self, report: Callable[[str, State], None]) -> None:
        self._report = report
        self._signals = Signals()
        self.workloads = Workloads(self._signals.margin)
        self.latest = 0
        """The workload of the last round, on any host."""
        self._slopes: defaultdict[str, Slopes] = defaultdict(Slopes)
        self._before: dict[str | None, tuple[int, Point]] = {}

    def see(self, host: str | None, arm: int, signals: Mapping[str, float]) -> Situation:
        """Take in a round's signals. One that is missing is taken to be as it last was."""
        other, before = self._before.get(host, (arm, {}))
        if not (signals or before):
            return Situation(0, {})
        self._signals.calibrate(signals)
        point = self._signals.place(signals)
        self._signals.step(before, point)
        for name in self._signals.check(arm, before if other != arm else None, point):
            self._report("moved", {"signal": name})
        self._before[host] = arm, before | point
        point = {name: v for name, v in (before | point).items() if name not in self._signals.moved}
        familiar = self.workloads.recognise(host, point) is not None
        self.latest = self.workloads.current(host)
        return Situation(self.latest, point, familiar)

    def now(self, usual: float) -> float:
        """Return what a usual value of the tuned metric comes to under the latest signals."""
        hosts = (
            host for host in reversed(self._before) if self.workloads.current(host) == self.latest
        )
        point = next((self._before[host][1] for host in hosts), {})
        kept = {name: value for name, value in point.items() if name not in self._signals.moved}
        return self.actual(TUNED, usual, Situation(self.latest, kept))

    def foresee(self, host: str | None, signals: Mapping[str, float]) -> Situation:
        """Place a round in its host's workload, and learn nothing."""
        kept = {name: v for name, v in signals.items() if name not in self._signals.moved}
        return Situation(self.workloads.current(host), self._signals.place(kept))

    def learn(self, host: str | None, arm: int, at: Situation, values: Mapping[str, float]) -> None:
        """Learn how these metrics follow the signals."""
        for name, value in values.items() if at.point and at.familiar else ():
            self._slopes[name].add(f"{arm} {at.workload} {host}", at.workload, at.point, value)

    def usual(self, name: str, value: float, at: Situation) -> float:
        """Return what a metric would have been under its workload's usual signals."""
        return self._shifted(name, value, at, -1)

    def actual(self, name: str, usual: float, at: Situation) -> float:
        """Undo `usual`."""
        return self._shifted(name, usual, at, 1)

    def _shifted(self, name: str, value: float, at: Situation, way: int) -> float:
        known = at.point and name in self._slopes
        return self._slopes[name].shifted(value, at.workload, at.point, way) if known else value

    def state(self) -> State | None:
        """Return what was learnt, or None if there has been no signal."""
        if not self._before:
            return None
        state = {
            "signals": self._signals.state(),
            "workloads": self.workloads.state(),
            "latest": self.latest,
            "slopes": {name: slopes.state() for name, slopes in self._slopes.items()},
            "before": [[host, *rest] for host, rest in self._before.items()],
        }
        return copy.deepcopy(state)

    def load(self, state: State | None) -> None:
        """Go on from `state`."""
        if state := copy.deepcopy(state):
            self._signals.load(state["signals"])
            self.workloads.load(state["workloads"])
            self.latest = state["latest"]
            for name, own in state["slopes"].items():
                self._slopes[name].load(own)
            self._before = {host: (arm, point) for host, arm, point in state["before"]}
