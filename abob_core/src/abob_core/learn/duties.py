"""What a host must run before the learner has its say, and what that may then choose from."""

from collections.abc import Collection
from dataclasses import dataclass

from abob_core.learn.confirm.gain import Gain
from abob_core.learn.confirm.sequential_test import Proofs
from abob_core.learn.observation import BASELINE, Role
from abob_core.learn.referee import Referee
from abob_core.learn.run_tuner import RunTuner
from abob_core.learn.trials import Estimate
from abob_core.space.datatypes import Mask


@dataclass(frozen=True)
class Duties:
    """The half of the planner that looks ahead, at the step `now`."""

    tuner: RunTuner
    referee: Referee
    proofs: Proofs
    now: int

    def due(
        self,
        host: str | None,
        workload: int,
        resting: bool,
        proving: bool,
        busy: Collection[object],
    ) -> tuple[int, Role] | tuple[None, None]:
        """Return the most urgent, if any. `busy` has the roles of the host's pending trials."""
        referee = self.referee
        if (hold := referee.blame.holds.get(host)) is not None:
            return (BASELINE, "rest") if resting else (hold.arm, "hold")
        if (control := referee.control(host)) is not None and "control" not in busy:
            return BASELINE if resting else control, "control"
        stale = referee.limits.stale(host, workload) and "reference" not in busy
        if not (home := referee.restarts.runs(host, BASELINE)):
            stale = stale and not referee.limits.known(host, workload)
        if resting:
            confirmed = None if stale else self.confirmed(workload)
            return BASELINE if confirmed is None else confirmed[0], "rest"
        if stale:
            return BASELINE, "reference"
        if proving and home and referee.sanctions.baseline_allowed(self.now):
            arm = self.proofs.ask(host, workload, self.now, lambda: self._candidate(workload))
            if arm is not None:
                return arm, "proof"
        return None, None

    def choice(self, host: str | None, workload: int) -> Mask | int | None:
        """Return the arms that the learner may choose from, or the one that restarts leave."""
        restarts, allowed = self.referee.restarts, self.referee.sanctions.allowed(self.now)
        if not restarts.names:
            return allowed
        best = BASELINE if (estimate := self.best(workload)) is None else estimate.arm
        course = restarts.course(host, best, self.now)
        mask = restarts.narrow(host, allowed, stay=course != "explore")
        return mask if course != "best" and mask.any() else restarts.fallback(host, best)

    def best(self, workload: int | None) -> Estimate | None:
        """Return the best arm that may be recommended, with None for the latest workload."""
        return self.tuner.best_for(workload, self.referee.sanctions.recommendable(self.now))

    def confirmed(self, workload: int) -> tuple[int, Gain] | None:
        """Return the arm that was confirmed as the run went, if it may still be recommended."""
        if (proof := self.proofs.confirmed(workload)) is None:
            return None
        allowed = self.referee.sanctions.recommendable(self.now)
        return proof if allowed is None or allowed[proof[0]] else None

    def _candidate(self, workload: int) -> int | None:
        best, boot = self.best(workload), self.referee.restarts.boot
        if best is None or best.config == self.tuner.setup["baseline"]:
            return None
        return best.arm if boot(best.arm) == boot(BASELINE) else None
