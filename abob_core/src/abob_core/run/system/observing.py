"""One round on one system: apply, settle, measure."""

from typing import Protocol

from abob_core.errors import NoMeasurement, Refused, SystemDown
from abob_core.learn.trials import Observation, Trial
from abob_core.run.system.live import LiveSystem
from abob_core.run.system.metric_reader import Misnamed
from abob_core.safety.transaction import Interference


class System(Protocol):
    """A live or a simulated system."""

    def apply(self, trial: Trial) -> None:
        """Put the trial's configuration in place."""

    def settle(self) -> None:
        """Wait for it to take hold."""

    def measure(self) -> Observation:
        """Measure it."""


def observe(system: System, trial: Trial) -> Observation:
    """Try one configuration."""
    try:
        system.apply(trial)
        system.settle()
        seen = system.measure()
    except (Refused, SystemDown) as error:
        seen = Observation("refused", detail=str(error), down=isinstance(error, SystemDown))
    except NoMeasurement as error:
        seen = Observation("missing", detail=str(error))
    if isinstance(system, LiveSystem):
        system.pace(seen)
    return seen


def may_be_outage(error: Exception) -> bool:
    """Say whether an error that ended a round, and the run, may mean that the system went down."""
    return not isinstance(error, Interference | Misnamed)
