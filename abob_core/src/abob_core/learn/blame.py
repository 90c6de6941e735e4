"""Who is at fault for a bad round: its arm, or nobody. It takes a control to tell."""

from dataclasses import asdict, dataclass, field

from abob_core.learn.observation import BASELINE, Observation, Outcome
from abob_core.learn.strikes import Strikes
from abob_core.space.datatypes import State

RECOVERY = 2
"""Clean rounds in a row that end a hold. One could be a lull."""


@dataclass
class Suspect:
    """A bad round that awaits its control."""

    arm: int
    outcome: Outcome
    detail: str
    workload: int
    decision: int | None = None
    """The learner's trial, which stays pending until the verdict."""
    value: float | None = None
    metrics: dict[str, float] = field(default_factory=dict)
    point: dict[str, float] = field(default_factory=dict)


@dataclass
class Hold:
    """A host sits out an incident on this arm."""

    arm: int
    reason: str
    clean: int = 0


class Blame:
    """Each host has its own suspects and its own hold. The baseline is the arm `BASELINE`."""

    def __init__(self, has_baseline: bool) -> None:
        self._has_baseline = has_baseline
        self.strikes = Strikes()
        self.suspects: dict[str | None, list[Suspect]] = {}
        self.holds: dict[str | None, Hold] = {}
        self.baseline_at_fault = False
        """Whether the baseline has been found at fault, and so is no refuge."""
        self.appeal = False
        """Whether that was before anything had run cleanly, when it may have been an incident."""

    def control(self, suspect: int) -> int | None:
        """Return the arm that would show whether `suspect` is at fault, if any is known good."""
        others = (arm for arm in self.strikes.good() if arm != suspect)
        sound = self._has_baseline and not self.baseline_at_fault
        if sound and suspect != BASELINE and self.strikes.any_proven():
            return next(others, BASELINE)
        return next(others, suspect if self.strikes.proven(suspect) else None)

    def refuge(self, control: int | None) -> int | None:
        """Return where to hold, given an arm that could be a control."""
        return BASELINE if self._has_baseline and not self.baseline_at_fault else control

    def convicts(self, arm: int, outcome: Outcome, host: str | None) -> bool:
        """Take a bad round beside a clean control, and say whether its arm is at fault."""
        certain = outcome == "refused" and not self.strikes.proven(arm)
        guilty = certain or self.strikes.strike(arm, host, always_doubt=outcome == "missing")
        if guilty:
            self.convict(arm)
        return guilty

    def convict(self, arm: int) -> None:
        """Find an arm at fault."""
        self.appeal |= arm == BASELINE and not self.strikes.any_proven()
        self.baseline_at_fault |= arm == BASELINE
        self.strikes.forget(arm)

    def recovers(self, host: str | None, seen: Observation) -> bool:
        """Take a held round, and say whether it ends the hold."""
        hold = self.holds[host]
        hold.clean = hold.clean + 1 if seen.outcome == "ok" else 0
        # An outage may turn into something else, such as a refused login.
        hold.reason = seen.detail if seen.outcome == "refused" else hold.reason
        if hold.clean >= RECOVERY:
            del self.holds[host]
        return host not in self.holds

    def state(self) -> State:
        """Return all of it as plain data."""
        return {
            "strikes": self.strikes.state(),
            "suspects": [[host, list(map(asdict, own))] for host, own in self.suspects.items()],
            "holds": [[host, asdict(hold)] for host, hold in self.holds.items()],
            "baseline_at_fault": self.baseline_at_fault,
            "appeal": self.appeal,
        }

    def load(self, state: State) -> None:
        """Go on from `state`."""
        self.strikes.load(state["strikes"])
        self.suspects = {host: [Suspect(**s) for s in own] for host, own in state["suspects"]}
        self.holds = {host: Hold(**hold) for host, hold in state["holds"]}
        self.baseline_at_fault, self.appeal = state["baseline_at_fault"], state["appeal"]
