"""How often each arm has lately failed."""

import math

import numpy as np

from abob_core import Array, Labels

_KEPT = 0.95
"""An arm's rate of failure is of about its last 20 trials."""
_FORGIVENESS = 0.002
"""It also fades over 500 rounds, or an arm that is no longer tried could never recover."""
_MOST_ARMS = 512
"""Bounds the state's size."""


class Failures:
    """Discounted counts, for the arms that have failed at all."""

    def __init__(self, rows: list[list[float]]) -> None:
        self._counts = {int(arm): (failed, tried, time) for arm, failed, tried, time in rows}

    def record(self, arm: int, failed: bool, visits: float, now: int) -> None:
        """Count a trial of an arm that has been measured `visits` times."""
        if not failed and arm not in self._counts:
            return
        failures, trials, time = self._counts.pop(arm, (0.0, min(visits, 1 / (1 - _KEPT)), now))
        failures = _KEPT * failures * math.exp(_FORGIVENESS * (time - now)) + failed
        if failures > 0.02:
            self._counts[arm] = failures, _KEPT * trials + 1, now
        if len(self._counts) > _MOST_ARMS:
            del self._counts[next(iter(self._counts))]

    def penalties(self, arms: Labels, now: int) -> Array | float:
        """Return -log of the chance of success for each of `arms`, which are in rising order."""
        if not self._counts:
            return 0.0
        failed, failures, trials, times = np.array(self.state()).T
        places = np.minimum(arms.searchsorted(failed), len(arms) - 1)
        present = arms[places] == failed
        rates = failures * np.exp(_FORGIVENESS * (times - now)) / (trials + 0.1)
        return np.bincount(places[present], -np.log1p(-rates[present]), len(arms)).astype(float)

    def state(self) -> list[list[float]]:
        """Return the rows that rebuild these counts."""
        return [[arm, *counts] for arm, counts in self._counts.items()]
