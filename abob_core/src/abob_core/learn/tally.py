"""Running counts, so that a status needs no look at the log."""

from collections import Counter
from statistics import median

from abob_core.space.datatypes import State

_RECENT = 7
"""The baseline's latest rounds, whose median stands for it."""


class Tally:
    """The steps by outcome, and the baseline's recent metric under each workload."""

    def __init__(self) -> None:
        self.outcomes: Counter[str] = Counter()
        self._baseline: dict[int, list[float]] = {}

    def add_baseline(self, workload: int, value: float) -> None:
        """Note a clean round of the baseline."""
        self._baseline[workload] = [*self._baseline.get(workload, [])[1 - _RECENT :], value]

    def baseline(self, workload: int) -> float | None:
        """Return the baseline's recent metric, if it has one."""
        return median(own) if (own := self._baseline.get(workload)) else None

    def state(self) -> State:
        """Return the counts as plain data."""
        return {"outcomes": dict(self.outcomes), "baseline": [*map(list, self._baseline.items())]}

    def load(self, state: State) -> None:
        """Go on from these counts."""
        self.outcomes, self._baseline = Counter(state["outcomes"]), dict(state["baseline"])
