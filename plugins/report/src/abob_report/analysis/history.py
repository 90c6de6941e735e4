"""A run's rounds, as arrays."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from abob_core import Array, Labels, Mask, Metric, RunLog, Space
from abob_core.driving import BASELINE

STEPS = "kind IN ('tune', 'baseline')"
_ROUNDS = f"""
SELECT coalesce(arm, {BASELINE}),
       CASE WHEN outcome IN ('ok', 'breach') THEN coalesce(told, value) END,
       outcome = 'breach', outcome = 'refused', outcome = 'missing'
FROM rounds WHERE {STEPS} ORDER BY id
"""
_ROW = np.dtype(
    [("arm", np.intp), ("value", float), ("breach", bool), ("refused", bool), ("missing", bool)]
)
_LARGEST = 1e290
"""Leaves room to add values up."""
_FEWEST_ROUNDS = 40
_FEWEST_ARMS = 12
_HARMFUL_SHARE = 0.1


@dataclass(frozen=True)
class History:
    """The rounds that `--steps` counts, in order."""

    space: Space
    clusters: Labels
    """Each arm's cluster."""
    metric: Metric
    arms: Labels
    """Each round's arm, or `BASELINE`."""
    values: Array
    """What the learner was told, so scaled for the host in a fleet. NaN where there is none."""
    breached: Mask
    refused: Mask
    missing: Mask
    changes: Labels
    """The rounds at which a change of workload was detected."""
    since: int = 0
    """How many of the first rounds are blanked out."""

    @property
    def measured(self) -> Mask:
        """Which rounds have a value."""
        return ~np.isnan(self.values)

    def harmful_arms(self) -> Labels:
        """Return the arms that breached a guard or failed in more than the odd round."""
        tuned = self.arms != BASELINE
        harms = np.bincount(self.arms[tuned], (self.breached | self.refused)[tuned])
        return np.flatnonzero(harms > _HARMFUL_SHARE * np.bincount(self.arms[tuned]))

    def latest_workload(self) -> Self:
        """Blank out the rounds before the last change, if those after it can map the space.

        The recommendation is for the latest workload, and an average over all may fit none.
        """
        if not len(self.changes):
            return self
        since = int(self.changes[-1])
        late = np.arange(len(self.arms)) >= since
        all_arms, late_arms = self.arms[self.measured], self.arms[self.measured & late]
        wanted = min(_FEWEST_ARMS, len(np.unique(all_arms)) / 2)
        if len(late_arms) < _FEWEST_ROUNDS or len(np.unique(late_arms)) < wanted:
            return self
        values = np.where(late, self.values, np.nan)
        breached, refused = self.breached & late, self.refused & late
        return replace(self, values=values, breached=breached, refused=refused, since=since)

    def period(self) -> list[str]:
        """Say which rounds these are, where the workload changed."""
        if self.since:
            return [f"This shows the latest workload, from round {self.since + 1:,} on."]
        mixed = "The workload changed during the run, and this is the average over all of it."
        return [mixed] if len(self.changes) else []


def read_history(log: RunLog) -> History:
    """Read every round, in one pass."""
    rows = np.fromiter(log.query(_ROUNDS), _ROW)
    changes = [event.step for event in log.events() if event.kind == "change"]
    return History(
        log.space,
        log.clusters,
        log.metrics[0],
        rows["arm"].copy(),
        np.clip(rows["value"], -_LARGEST, _LARGEST),
        rows["breach"],
        rows["refused"],
        rows["missing"],
        np.array(changes, dtype=np.intp),
    )
