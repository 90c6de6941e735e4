"""What the learner keeps for each workload that the context shows."""

from dataclasses import asdict, dataclass, field, replace

from abob_core import State
from abob_gp.changes import Detector, Reading


@dataclass
class Workload:
    """A change that the context does not show replaces this by a new one, with a new task."""

    task: int
    first_ticket: int = 0
    """Decisions with lower numbers were made before the last change."""
    detector: Detector = field(default_factory=Detector)
    begun: bool = False
    """Whether the baseline has been asked for. All else is measured against it, so it is first."""
    age: int = 0
    """The rounds that it has had."""
    incumbent: int | None = None
    """The arm that runs when no trial pays."""
    added: int = 0
    """The arms that were made for it."""
    excursion: int = 0
    """The latest decisions in a row that were trials."""
    calm: int = 0
    """The latest decisions in a row in which no trial paid."""
    surprised: bool = False
    """Whether the last round was a surprise, which the incumbent has yet to answer."""

    def state(self) -> State:
        """Return it as plain data."""
        state = asdict(self)
        state["detector"]["readings"] = list(map(list, self.detector.readings))
        return state

    @classmethod
    def from_state(cls, state: State) -> "Workload":
        """Rebuild the workload that gave `state`."""
        own = state["detector"]
        readings = [Reading(*reading) for reading in own["readings"]]
        detector = Detector(readings, list(own["squares"]), own["grain"])
        return replace(cls(**state), detector=detector)
