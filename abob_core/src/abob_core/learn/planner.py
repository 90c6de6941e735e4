"""Decides what runs next and who is to blame, for `tune`, `ask` and fleets alike.

Like the tuner it does no I/O and knows no clock, so the same observations in the same order
always lead to the same state. That lets a resumed run catch up from its last checkpoint.
"""

from collections.abc import Iterator, Sequence
from dataclasses import astuple, dataclass
from itertools import islice
from typing import Literal, NamedTuple

import numpy as np

from abob_core.errors import AbobError
from abob_core.learn.blame import Suspect
from abob_core.learn.block_confirmation import BlockConfirmation
from abob_core.learn.confirm.closing import Confirmation
from abob_core.learn.confirm.gain import Gain
from abob_core.learn.confirm.sequential_test import Proofs
from abob_core.learn.duties import Duties
from abob_core.learn.limits import Limit
from abob_core.learn.observation import BASELINE, CHECK, CONFIRM, Observation, Role
from abob_core.learn.referee import Referee
from abob_core.learn.restarts import Restarts
from abob_core.learn.run_tuner import RunTuner
from abob_core.learn.seeds import Stream, generator
from abob_core.learn.streaks import HOST_CHECKS, Streaks
from abob_core.learn.tally import Tally
from abob_core.learn.trials import Estimate, Pending, Trial
from abob_core.space.datatypes import State
from abob_core.space.values import Config

_CANDIDATES = 3
"""How many arms may take their turn in the confirmation."""


@dataclass(frozen=True)
class Policy:
    """The part of a job that the planner follows."""

    baseline_share: float
    max_failures: int | None
    confirm: int
    guards: Sequence[Limit]
    signals: Sequence[str] = ()
    simulated: bool = False
    max_restarts: int = 0


class Ruling(NamedTuple):
    """What the planner made of a round."""

    seen: Observation
    """It may have become a breach of a guard against the baseline."""
    role: Role | None = None
    workload: int | None = None
    """None without context."""
    stop: str | None = None
    """Why its host must stop, if it must."""


class Planner:
    """Numbers the steps' trials from 0. A lone host has the name None."""

    def __init__(self, tuner: RunTuner, policy: Policy) -> None:
        self.tuner, self.policy = tuner, policy
        self.baseline: Config | None = tuner.setup["baseline"]
        self.asked = self.steps = 0
        self.tally = Tally()
        self.proving = False
        """Whether gains are confirmed as the run goes."""
        self._share = policy.baseline_share if self.baseline else 0.0
        self._rng = generator(tuner.setup["seed"], Stream.BASELINE)
        self.proofs = Proofs(tuner.setup["direction"], self._rng)
        self.restarts = Restarts(tuner, policy.max_restarts, policy.confirm)
        rules = policy.guards, policy.signals, self.proofs, policy.simulated, self.restarts
        self.referee = Referee(tuner, *rules)
        self._pending: dict[int, Pending] = {}
        self.take_over()

    def take_over(self) -> None:
        """Begin in a new process: pending trials are to be run again, and hosts have no record."""
        self._orphans = self.waiting
        self._streaks = Streaks(self.policy.max_failures)

    def expect(self, steps: int | None) -> None:
        """Plan for so many more steps, or for no end."""
        self.tuner.expect(steps)
        self.restarts.end = None if steps is None else self.steps + steps

    def restored(self) -> None:
        """Note that every host has been put back to the baseline since the last round."""
        unfinished = {trial.host: trial.arm for trial in self._pending.values()}
        for host in dict.fromkeys([*self.restarts.hosts, *unfinished]):
            self.restarts.restored(host, unfinished.get(host))

    @property
    def started(self) -> int:
        """How many steps are over or under way."""
        return self.asked - len(self._orphans)

    @property
    def waiting(self) -> list[int]:
        """The ids of the pending trials."""
        return list(self._pending)

    @property
    def closing_rounds(self) -> int:
        """How many rounds the confirmation is going to take."""
        return 2 * self.policy.confirm if self.baseline else 0

    def checks(self, host: str | None) -> list[Trial]:
        """Return the baseline rounds with which a host begins.

        One shows whether the baseline is within the guards. A fleet needs more, to compare hosts.
        """
        self._streaks.join(host)
        self.restarts.restored(host, None)
        count = int(bool(self.policy.guards)) if host is None else HOST_CHECKS
        return [Trial(CHECK, self.baseline, BASELINE, 1.0)] * count if self.baseline else []

    def next_trial(self, host: str | None = None, resting: bool = False) -> Trial:
        """Return a trial that an earlier process left pending, or else a new one."""
        if resting or not self._orphans:
            return self.ask(host, resting)
        self._pending[number := self._orphans.pop(0)].host = host
        if not self.restarts.affords(host, self._pending[number].arm):
            self.reassign(number, BASELINE, None)
        return self.pending(number)

    def ask(self, host: str | None = None, resting: bool = False) -> Trial:
        """Return a new trial. One that is `resting` is outside the hours for exploring."""
        tuner, workload = self.tuner, self.tuner.enter(host)
        duties, busy = self._duties, {t.role for t in self._pending.values() if t.host == host}
        arm, role = duties.due(host, workload, resting, self.proving, busy)
        probability = 1.0
        decision: int | None
        share = self._share if self.restarts.runs(host, BASELINE) else 0.0
        if role is None and share and self._rng.random() < share:
            allowed = self.referee.sanctions.baseline_allowed(self.steps)
            arm, probability = (BASELINE, share) if allowed else (None, 1.0)
        choice = duties.choice(host, workload) if arm is None else arm
        if choice is None or isinstance(choice, np.ndarray):
            own = tuner.propose(choice)
            arm, decision, probability = own.arm, own.id, own.probability * (1 - share)
        else:
            arm = choice if self.restarts.affords(host, choice) else BASELINE
            decision = self._decision(arm, role)
        self._pending[self.asked] = Pending(decision, arm, probability, role, host, workload)
        self.asked += 1
        return self.pending(self.asked - 1)

    @property
    def _duties(self) -> Duties:
        return Duties(self.tuner, self.referee, self.proofs, self.steps)

    def _decision(self, arm: int, role: Role | None) -> int | None:
        """Have the learner await a round, if it teaches. Only a search has a baseline arm."""
        if role not in (None, "reference", "proof"):
            return None
        own = self.tuner.baseline_arm if arm == BASELINE else arm
        return None if own is None else self.tuner.ask_for(own).id

    def reassign(self, number: int, arm: int, role: Role | None) -> None:
        """Have a pending trial be what a log says that it was."""
        trial = self._pending[number]
        if trial.decision is not None:
            self.tuner.discard(trial.decision)
        trial.arm, trial.role, trial.decision = arm, role, self._decision(arm, role)

    def role(self, number: int) -> Role | None:
        """Return why a trial is run, unless the learner or chance chose it."""
        return self._pending[number].role if number in self._pending else None

    def risky(self, trial: Trial) -> bool:
        """Say whether a trial is of a configuration that has never run cleanly."""
        arm = self.referee.key(trial.arm)
        return arm != BASELINE and not self.referee.blame.strikes.proven(arm)

    def pending(self, number: int) -> Trial:
        """Return the pending trial with this id."""
        if number not in self._pending:
            raise self._unknown(number)
        trial = self._pending[number]
        return self._trial(number, trial.arm, trial.probability)

    def _unknown(self, number: int) -> AbobError:
        if 0 <= number < self.asked:
            return AbobError(f"trial {number} was already reported, or has expired")
        return AbobError(f"unknown trial {number}; report one that ask gave")

    def _trial(self, number: int, arm: int, probability: float = 1.0) -> Trial:
        config = dict(self.baseline or {}) if arm == BASELINE else self.tuner.space[arm]
        return Trial(number, config, arm, probability)

    def tell(self, number: int, seen: Observation, certain: bool = False) -> Ruling:
        """Learn from a check or a pending trial. A `certain` failure needs no control."""
        referee = self.referee
        if number == CHECK:
            return self._checked(seen)
        if (trial := self._pending.pop(number, None)) is None:
            raise self._unknown(number)
        if number in self._orphans:
            self._orphans.remove(number)
        seen, at = referee.assess(trial.host, trial.arm, seen, held=trial.role == "hold")
        referee.rule(trial, seen, at, self.steps, certain)
        self.steps += 1
        self.tally.outcomes[seen.outcome] += 1
        if referee.key(trial.arm) == BASELINE and seen.outcome == "ok" and trial.role != "hold":
            self.tally.add_baseline(at.workload, referee.value(seen, at) or 0.0)
        if trial.role == "proof":
            usual = trial.arm == BASELINE and referee.blame.baseline_at_fault
            value = seen.value if usual or seen.outcome == "ok" else None
            if proof := self.proofs.tell(trial.host, trial.arm, at.workload, value, self.steps):
                self.tuner.announce("confirmed", {"arm": proof[0], "ratio": proof[1].ratio})
        if self.tuner.changed():
            self.proofs.doubt(at.workload, self.steps)
        stop = self._streaks.step(seen, trial.role, trial.arm == BASELINE, self.worked)
        return Ruling(seen, trial.role, at.workload if referee.signals else None, stop)

    @property
    def worked(self) -> bool:
        """Whether any round has been clean."""
        return self.referee.blame.strikes.any_proven()

    def _checked(self, seen: Observation) -> Ruling:
        # A resumed run checks again, and must still go on as one that was never stopped.
        if not self.asked:
            self.referee.check(seen)
        workload = self.tuner.context.workloads.current(seen.host) if self.policy.signals else None
        return Ruling(seen, None, workload, self._streaks.check(seen))

    def best(self, workload: int | None = None) -> Estimate | None:
        """Return the best arm that may be recommended, by default for the latest workload."""
        return self._duties.best(workload)

    def confirmed(self, workload: int) -> tuple[int, Gain] | None:
        """Return the arm that was confirmed as the run went, if it may still be recommended."""
        return self._duties.confirmed(workload)

    def phase(self) -> tuple[Literal["exploring", "holding", "confirming"], str | None]:
        """Say what the steps are for at present, and why any host holds."""
        if holds := self.referee.blame.holds:
            named = (f"{host}: {h.reason}" if host else h.reason for host, h in holds.items())
            return "holding", "; ".join(islice(named, 3))
        return "confirming" if self.proofs.under_way else "exploring", None

    def confirmations(self) -> Iterator[Confirmation]:
        """Yield the best arm's confirmation. If that arm does harm, the next best gets one."""
        for _ in range(_CANDIDATES if self.closing_rounds else 0):
            if (best := self.best()) is None:
                return
            rng = generator(self.tuner.setup["seed"], Stream.CONFIRMATION, self.steps, best.arm)
            sides = self._trial(CONFIRM, best.arm), self._trial(CONFIRM, BASELINE)
            refuge = self.referee.blame.refuge(self.referee.blame.control(best.arm))
            boot, home = self.restarts.boot, self.restarts.boot(BASELINE)
            usable = refuge is not None and refuge != best.arm and boot(refuge) == home
            safe = self._trial(CONFIRM, refuge or 0) if usable else None
            kind = Confirmation if boot(best.arm) == home else BlockConfirmation
            confirmation = kind(best, sides, safe, self.policy.confirm, rng, self.referee)
            yield confirmation
            if (harm := confirmation.harm) is None:
                return
            self.blame_outside_steps(best.arm, harm)

    def blame_outside_steps(self, arm: int, seen: Observation) -> None:
        """Set aside an arm that did harm in a confirmation, or ban it if the system went down."""
        suspect = Suspect(arm, seen.outcome, seen.detail, self.tuner.context.latest)
        blame = self.referee.went_down if seen.down else self.referee.condemn
        blame(None, suspect, self.steps)

    def state(self) -> State:
        """Return a checkpoint."""
        return {
            "asked": self.asked,
            "steps": self.steps,
            "pending": [[number, *astuple(trial)] for number, trial in self._pending.items()],
            "rng": self._rng.bit_generator.state,
            **self.referee.state(),
            "proving": self.proving,
            "tally": self.tally.state(),
            "proofs": self.proofs.state(),
            "tuner": self.tuner.checkpoint(),
            "clean": list(self.tuner.limits.clean) if self.tuner.limits else [],
        }

    def load(self, state: State) -> None:
        """Go on from a checkpoint, whose `tuner` this planner's tuner was built from."""
        self.asked, self.steps = state["asked"], state["steps"]
        self._pending = {number: Pending(*trial) for number, *trial in state["pending"]}
        self._rng.bit_generator.state = state["rng"]
        self.referee.load(state)
        if "proofs" in state:
            self.proofs.load(state["proofs"])
            self.tally.load(state["tally"])
            self.proving = state["proving"]
        if self.tuner.limits is not None:
            for arm in state["clean"]:
                self.tuner.limits.anchor(arm)
