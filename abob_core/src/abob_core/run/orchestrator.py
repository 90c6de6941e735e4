"""The loop: ask, apply, settle, measure, tell. All else is in the parts that it is handed."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Protocol

from abob_core.errors import NoMeasurement, Refused
from abob_core.knobs import Config
from abob_core.runlog.schema import Outcome
from abob_core.safety.custody import Interference
from abob_core.tuner import Trial

BASELINE = -1
"""The `arm` of a trial that runs the baseline."""


@dataclass(frozen=True, slots=True)
class Observation:
    """What came of a trial."""

    outcome: Outcome
    value: float | None = None
    metrics: Mapping[str, float] = field(default_factory=dict)
    detail: str = ""
    effective: Config | None = None
    """What was read back, where that differs from what was asked."""
    told: float | None = None
    """What to tell the learner instead of `value`, in the same units."""
    host: str | None = None


class Learner(Protocol):
    """The side that decides."""

    def ask(self) -> Trial:
        """Return the next trial."""

    def tell(self, trial: Trial, observation: Observation) -> None:
        """Take a trial's result."""


class System(Protocol):
    """The side that acts."""

    def apply(self, trial: Trial) -> None:
        """Put the trial's configuration in place."""

    def settle(self) -> None:
        """Wait for it to take hold."""

    def measure(self) -> Observation:
        """Measure it."""


def orchestrate(learner: Learner, system: System, done: Callable[[], bool]) -> None:
    """Run rounds until `done` returns true."""
    while not done():
        trial = learner.ask()
        try:
            learner.tell(trial, observe(system, trial))
        except Interference as error:
            learner.tell(trial, Observation("discarded", detail=str(error)))
            raise


def observe(system: System, trial: Trial) -> Observation:
    """Try one configuration."""
    try:
        system.apply(trial)
        system.settle()
        return system.measure()
    except Refused as error:
        return Observation("refused", detail=str(error))
    except NoMeasurement as error:
        return Observation("missing", detail=str(error))
