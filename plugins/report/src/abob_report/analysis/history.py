"""A run's rounds, as arrays."""

from dataclasses import dataclass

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

    @property
    def measured(self) -> Mask:
        """Which rounds have a value."""
        return ~np.isnan(self.values)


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
