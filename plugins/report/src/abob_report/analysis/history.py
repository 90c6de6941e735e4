"""What a run's rounds say of its configurations."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from abob_core import Array, Labels, Mask, Metric, Result, RunLog, Space
from abob_core.driving import BASELINE
from abob_report.analysis.load import level
from abob_report.analysis.rounds import BREACH, REFUSED, Rounds

_FEWEST_ROUNDS = 40
_FEWEST_ARMS = 12
_ARMS_FOR_A_KNOB = 4
_HARMFUL_SHARE = 0.1


@dataclass(frozen=True)
class History:
    """The rounds that `--steps` counts, in order."""

    space: Space
    clusters: Labels
    """Each arm's cluster. There is one, unless a hierarchy chose the rounds."""
    metric: Metric
    arms: Labels
    """Each round's arm, or `BASELINE`."""
    values: Array
    """The metric, with the host, the load and the workload's level taken out.

    NaN where there is none, and in a round that says nothing of its configuration.
    """
    counted: Mask
    """The rounds that say something of their configuration."""
    harmed: Mask
    """Those of them that breached a guard or failed."""
    changes: Labels
    """The rounds at which a change of workload was detected."""
    banned: tuple[int, ...] = ()
    workload: int = 0
    """The workload to whose level the values were brought."""
    own: Mask | None = None
    """Its rounds, where context showed several workloads."""
    expected: Array | None = None
    """In a run with context, what the baseline would have given in each round."""
    since: int = 0
    """How many of the first rounds are blanked out."""
    narrowed: bool = False
    """Whether the rounds of other workloads are blanked out."""
    instead_of: int | None = None
    """The workload that was wanted, but has too few rounds."""

    @property
    def measured(self) -> Mask:
        """Which rounds have a value."""
        return ~np.isnan(self.values)

    @property
    def heading(self) -> str:
        """The end of a title, which names the workload if there is only one of several."""
        return f" in workload {self.workload}" if self.narrowed else ""

    def harmful_arms(self) -> Labels:
        """Return the arms that were banned, or did harm in more than the odd round."""
        tuned = self.counted & (self.arms != BASELINE)
        harms = np.bincount(self.arms[tuned], self.harmed[tuned])
        often = np.flatnonzero(harms > _HARMFUL_SHARE * np.bincount(self.arms[tuned]))
        return np.union1d(often, np.array(self.banned, np.intp))

    def latest_workload(self) -> Self:
        """Keep the workload's own rounds since its last change, if they can map the space.

        The recommendation is for the latest workload, and an average over all may fit none.
        """
        own, changes, several = np.ones(len(self.arms), bool), self.changes, False
        if self.own is not None:
            own, changes, several = self.own, changes[self.own[changes - 1]], True
        if len(changes) and self._suffice(late := own & (np.arange(len(own)) >= changes[-1])):
            return replace(self._only(late), since=int(changes[-1]), narrowed=several)
        if several and self._suffice(own):
            return replace(self._only(own), narrowed=True)
        return self

    def _suffice(self, chosen: Mask) -> bool:
        all_arms, own_arms = self.arms[self.measured], self.arms[self.measured & chosen]
        fewest = max(_FEWEST_ARMS, _ARMS_FOR_A_KNOB * len(self.space.knobs))
        wanted = min(fewest, len(np.unique(all_arms)) / 2)
        return len(own_arms) >= _FEWEST_ROUNDS and len(np.unique(own_arms)) >= wanted

    def _only(self, chosen: Mask) -> Self:
        values = np.where(chosen, self.values, np.nan)
        return replace(self, values=values, counted=self.counted & chosen)

    def period(self) -> list[str]:
        """Say which rounds these are, and what was taken out of them."""
        notes = [] if self.expected is None else ["The effect of the load is taken out."]
        which = "the workload since its last change" if self.narrowed else "the latest workload"
        if self.since:
            notes.append(f"This shows {which}, from round {self.since + 1:,} on.")
        elif not self.narrowed and (self.own is not None or len(self.changes)):
            notes.append("The workload changed, and this is the average over all of it.")
        if self.instead_of is not None:
            notes.append(f"Workload {self.instead_of} has too few rounds to be drawn.")
        return notes


def advised_workload(rounds: Rounds, result: Result) -> int:
    """Return the number of the workload that the run's best configuration is for."""
    fitting = [n for n, workload in enumerate(result.workloads) if workload.best == result.best]
    own = rounds.workloads[np.isin(rounds.workloads, fitting)] if fitting else rounds.workloads
    return int(own[-1]) if len(own) else next(iter(fitting), 0)


def hierarchical(log: RunLog) -> bool:
    """Say whether a bandit over clusters chose the rounds."""
    return log.fact("tuner")["parent"] is not None


def history_of(log: RunLog, rounds: Rounds, workload: int | None = None) -> History:
    """Make the rounds comparable, at the level of `workload`: by default, the last round's."""
    events, several = log.events(), bool(rounds.workloads.any())
    if workload is None:
        workload = int(rounds.workloads[-1]) if several else 0
    levelled = level(rounds, workload) if rounds.signals or several else None
    return History(
        log.space,
        log.clusters if hierarchical(log) else np.zeros(len(log.space), np.intp),
        log.metrics[0],
        rounds.arms,
        levelled.values if levelled else np.where(rounds.telling, rounds.values, np.nan),
        rounds.telling,
        rounds.telling & np.isin(rounds.outcomes, (BREACH, REFUSED)),
        np.array([min(e.step, len(rounds.arms)) for e in events if e.kind == "change"], np.intp),
        tuple(event.details["arm"] for event in events if event.kind == "down"),
        workload,
        rounds.workloads == workload if several else None,
        levelled.baseline if levelled else None,
    )


def best_mapped(log: RunLog, rounds: Rounds, history: History) -> History:
    """Narrow a history to its workload; or to the busiest, if only that has rounds enough."""
    latest = history.latest_workload()
    if history.own is None or latest.narrowed:
        return latest
    busiest = int(np.bincount(rounds.workloads, history.measured).argmax())
    other = history_of(log, rounds, busiest).latest_workload()
    return replace(other, instead_of=history.workload) if other.narrowed else latest
