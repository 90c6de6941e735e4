"""Takes each host's speed out of its measurements, so that the learner sees one system.

A measurement is taken to be the arm's worth times the host's speed. A host's speed is first set
by its own baseline rounds, against those of the other hosts. After that, every round whose arm
another host ran lately refines it, which also serves hosts that drift or have no baseline.
"""

import math
from collections import defaultdict, deque
from dataclasses import dataclass, field
from statistics import median

from abob_core.driving import BASELINE

_PEERS = 8
"""How many of an arm's latest rounds a host is compared with."""
_FRESH = 32
"""For how many rounds of each host such a round still says something about the workload."""
_MEMORY = 24
"""Over about how many comparisons a host's speed is averaged."""


@dataclass
class _Host:
    level: float = 0.0
    comparisons: int = 0
    latest: deque[float] = field(default_factory=lambda: deque(maxlen=3))
    """The levels that its last comparisons implied. Their median ignores a wild round."""


class Speeds:
    """Levels are logarithms. For a metric of both signs, which has no ratios, they are offsets."""

    def __init__(self) -> None:
        self._signs: set[bool] = set()
        self._rounds = 0
        self._forget()

    def _forget(self) -> None:
        self._hosts: defaultdict[str, _Host] = defaultdict(_Host)
        self._arms: defaultdict[tuple[int, int], deque[tuple[_Host, float, int]]]
        self._arms = defaultdict(lambda: deque(maxlen=_PEERS))
        self._origin = 0.0

    def scaled(self, host: str, value: float) -> float:
        """Return what `value` would have been on the fleet's reference host."""
        level = self._hosts[host].level - self._origin if host in self._hosts else 0.0
        scaled = value - level if len(self._signs) > 1 else value * math.exp(min(-level, 700))
        return scaled if math.isfinite(scaled) else value

    def rejoin(self, host: str) -> None:
        """Trust a host's next rounds over its earlier ones: it may have come back changed."""
        if host in self._hosts:
            self._hosts[host].comparisons = min(self._hosts[host].comparisons, 1)

    def add(self, host: str, arm: int, value: float, workload: int = 0) -> None:
        """Learn from a measurement. Only those of one workload are compared."""
        if value and (value > 0) not in self._signs:
            self._signs.add(value > 0)
            self._forget()
        if len(self._signs) < 2:
            if not value:
                return
            value = math.log(abs(value))
        self._rounds += 1
        if host not in self._hosts:
            self._hosts[host].level = self._origin
        own = self._hosts[host]
        # Baseline rounds are rare, and a host that joins has nothing else to go by.
        oldest = 0 if arm == BASELINE else self._rounds - _FRESH * len(self._hosts)
        peers = self._arms[arm, workload]
        worths = [seen - by.level for by, seen, when in peers if by is not own and when > oldest]
        peers.append((own, value, self._rounds))
        if worths:
            own.latest.append(value - median(worths))
            own.comparisons += 1
            step = (median(own.latest) - own.level) / min(own.comparisons, _MEMORY)
            own.level += step
            # A change that all hosts share is the workload's, and the learner must see it.
            if own.comparisons > 1:
                self._origin += step / len(self._hosts)
