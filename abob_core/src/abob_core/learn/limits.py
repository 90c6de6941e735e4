"""Holds rounds to the guards, for which it keeps the baseline's recent figures."""

from collections import Counter
from collections.abc import Mapping, Sequence
from statistics import median
from typing import Protocol

from abob_core.learn.context.context import Context, Situation
from abob_core.plugin.learner_protocols import Slack
from abob_core.space.datatypes import State

_FIGURES = 3
"""A figure is the median of so many baseline rounds, which ignores one that is wild."""
_FRESH, _OLDEST = 30, 100
"""The baseline is run again after 30 of a host's rounds, and a round older than 100 is dropped."""


class Limit(Protocol):
    """A guard. `usual` has the baseline's figures, which only a `relative` one needs."""

    @property
    def metric(self) -> str:
        """The metric that it limits."""

    @property
    def relative(self) -> bool:
        """Whether the limit depends on the baseline."""

    def breach(self, metrics: Mapping[str, float], usual: Mapping[str, float]) -> str | None:
        """Describe the breach, if these metrics show one."""

    def slack(self, metrics: Mapping[str, float], usual: Mapping[str, float]) -> float | None:
        """Say how far within the limit these metrics are."""


class Limits:
    """Each host has figures of its own for each workload, with the signals' effect taken out."""

    def __init__(self, guards: Sequence[Limit], context: Context) -> None:
        self.guards, self._context = guards, context
        self.relative = list(dict.fromkeys(guard.metric for guard in guards if guard.relative))
        """The metrics that are held to the baseline's."""
        self.load({"clocks": [], "rounds": []})

    def tick(self, host: str | None) -> None:
        """Count a round of a host."""
        if self.relative:
            self._clocks[host] += 1

    def stale(self, host: str | None, workload: int) -> bool:
        """Say whether the baseline must be run for its figures."""
        rounds = self._rounds.get((host, workload))
        return bool(self.relative) and not (rounds and rounds[-1][0] > self._clocks[host] - _FRESH)

    def known(self, host: str | None, workload: int) -> bool:
        """Say whether there are figures, however old."""
        return (host, workload) in self._rounds

    def note(self, host: str | None, at: Situation, metrics: Mapping[str, float]) -> None:
        """Take a round of the baseline. If it breaks its own limits, the old figures are void."""
        if not (self.relative and at.familiar and all(name in metrics for name in self.relative)):
            return
        now, usual = self._clocks[host], self.usual(host, at)
        moved = any(guard.relative and guard.breach(metrics, usual) for guard in self.guards)
        rounds = [] if moved else self._rounds.get((host, at.workload), [])
        figures = {name: self._context.usual(name, metrics[name], at) for name in self.relative}
        recent = [(then, old) for then, old in rounds[1 - _FIGURES :] if then > now - _OLDEST]
        self._rounds[host, at.workload] = [*recent, (now, figures)]

    def usual(self, host: str | None, at: Situation) -> dict[str, float]:
        """Return what the baseline would measure there, or nothing if that is not known."""
        if not (at.familiar and (rounds := self._rounds.get((host, at.workload)))):
            return {}
        middles = {name: median(figures[name] for _, figures in rounds) for name in self.relative}
        return {name: self._context.actual(name, middle, at) for name, middle in middles.items()}

    def breach(self, metrics: Mapping[str, float], usual: Mapping[str, float]) -> str:
        """Describe all the breaches in a round."""
        return "; ".join(filter(None, (guard.breach(metrics, usual) for guard in self.guards)))

    def slack(self, metrics: Mapping[str, float], usual: Mapping[str, float]) -> Slack:
        """Return each guard's slack."""
        return tuple(guard.slack(metrics, usual) for guard in self.guards)

    def state(self) -> State:
        """Return the figures as plain data."""
        rounds = [[*key, list(map(list, own))] for key, own in self._rounds.items()]
        return {"clocks": list(map(list, self._clocks.items())), "rounds": rounds}

    def load(self, state: State) -> None:
        """Go on from these figures."""
        self._clocks: Counter[str | None] = Counter(dict(state["clocks"]))
        self._rounds: dict[tuple[str | None, int], list[tuple[int, dict[str, float]]]]
        self._rounds = {(host, workload): own for host, workload, own in state["rounds"]}
