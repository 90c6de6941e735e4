"""A simulation, as the orchestrator sees it."""

import numpy as np

from abob_core.learn.rounds import Observation, Trial
from abob_core.plugin.system_protocols import Regret, Simulation
from abob_core.run.system.metric_reader import MetricReader
from abob_core.runlog.reader import RunLog
from abob_core.runlog.schema import STEPS

_CURVE_POINTS = 200


class SimulatedSystem:
    """Looks each trial up, with no wait."""

    def __init__(self, simulation: Simulation, read: MetricReader) -> None:
        self._simulation = simulation
        self._read = read
        self._arm = self._step = 0

    def apply(self, trial: Trial) -> None:
        """Note the arm and the moment."""
        self._arm, self._step = trial.arm, trial.id

    def settle(self) -> None:
        """Do nothing: a simulation has no lag."""

    def measure(self) -> Observation:
        """Sample the arm."""
        return self._read(self._simulation.sample(self._arm, self._step))


def regret_curve(simulation: Simulation, log: RunLog) -> list[tuple[int, Regret]]:
    """Return the regret at evenly spaced steps, the last included."""
    rows = log.query(f"SELECT arm FROM rounds WHERE {STEPS} ORDER BY id")
    arms = np.fromiter((arm for (arm,) in rows), dtype=np.intp)
    if not len(arms):
        return []
    at = np.unique(np.linspace(1, len(arms), _CURVE_POINTS).round().astype(int)).tolist()
    return list(zip(at, simulation.regret(arms, at), strict=True))
