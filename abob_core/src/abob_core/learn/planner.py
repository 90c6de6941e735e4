"""Decides what runs next and who is to blame, for `tune`, `ask` and fleets alike.

Like the tuner it does no I/O and knows no clock, so the same observations in the same order
always lead to the same state. That lets a resumed run catch up from its last checkpoint.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

from abob_core.errors import AbobError
from abob_core.learn.blame import HOST_CHECKS, Misses, Streaks
from abob_core.learn.confirmation import Confirmation
from abob_core.learn.observation import BASELINE, CHECK, Observation
from abob_core.learn.quarantine import Quarantine
from abob_core.learn.run_tuner import RunTuner
from abob_core.learn.seeds import Stream, generator
from abob_core.learn.trials import Estimate, Trial
from abob_core.space.datatypes import State
from abob_core.space.values import Config

_CANDIDATES = 3
"""How many arms may take their turn in the confirmation."""


@dataclass(frozen=True)
class Policy:
    """The part of a job that the planner follows."""

    baseline_share: float
    max_failures: int
    confirm: int
    guards: Sequence[Callable[[Mapping[str, float]], float | None]]
    """For each guard, what gives its slack."""


class Planner:
    """Numbers the steps' trials from 0, baseline rounds included."""

    def __init__(self, tuner: RunTuner, policy: Policy) -> None:
        self.tuner = tuner
        self.baseline: Config | None = tuner.setup["baseline"]
        self.asked = self.steps = 0
        self._policy = policy
        self._share = policy.baseline_share if self.baseline else 0.0
        self._rng = generator(tuner.setup["seed"], Stream.BASELINE)
        self._set_aside = Quarantine(len(tuner.space))
        self._baseline_quarantine = Quarantine(2)
        """Its arm 0 is the baseline. The other is there because one arm is always allowed."""
        self._pending: dict[int, tuple[int | None, int, float]] = {}
        self._misses = Misses()
        self.restart()

    def restart(self) -> None:
        """Begin in a new process: pending trials are to be run again, and hosts have no record."""
        self._orphans = self.waiting
        self._streaks = Streaks(self._policy.max_failures)

    @property
    def _quarantine(self) -> Quarantine:
        self._set_aside.resize(len(self.tuner.space))
        return self._set_aside

    @property
    def started(self) -> int:
        """How many steps are over or under way."""
        return self.asked - len(self._orphans)

    @property
    def measured(self) -> int:
        """How many steps were clean."""
        return self._misses.measured

    @property
    def waiting(self) -> list[int]:
        """The ids of the pending trials."""
        return list(self._pending)

    @property
    def closing_rounds(self) -> int:
        """How many rounds the confirmation is going to take."""
        return 2 * self._policy.confirm if self.baseline else 0

    def checks(self, host: str | None) -> list[Trial]:
        """Return the baseline rounds with which a host begins. Only a fleet's hosts have names.

        One shows whether the baseline is within the guards. A fleet needs more, to compare hosts.
        """
        self._streaks.join(host)
        count = int(bool(self._policy.guards)) if host is None else HOST_CHECKS
        return [Trial(CHECK, self.baseline, BASELINE, 1.0)] * count if self.baseline else []

    def next_trial(self) -> Trial:
        """Return a trial that an earlier process left pending, or else a new one."""
        return self.pending(self._orphans.pop(0)) if self._orphans else self.ask()

    def ask(self) -> Trial:
        """Return a new trial."""
        number = self.asked
        self.asked += 1
        drawn = self._share and self._rng.random() < self._share
        if drawn and self._baseline_quarantine.allowed(self.steps) is None:
            # A search has the baseline among its arms, and learns from these rounds too.
            arm = self.tuner.baseline_arm
            learner = None if arm is None else self.tuner.ask_for(arm).id
            self._pending[number] = learner, BASELINE, self._share
            return self.pending(number)
        allowed = self.tuner.eligible(self._quarantine.allowed(self.steps))
        if allowed is not None and not allowed.any():
            allowed = self.tuner.eligible()
        control = self._misses.control(allowed, len(self.tuner.space))
        own = self.tuner.propose(allowed) if control is None else self.tuner.ask(control)
        probability = own.probability * (1 - self._share)
        self._pending[number] = own.id, own.arm, probability
        return Trial(number, own.config, own.arm, probability)

    def reassign(self, number: int, arm: int) -> None:
        """Have a pending trial be of another arm, as a log says that it was."""
        own, _, probability = self._pending[number]
        if own is not None:
            self.tuner.discard(own)
        self._pending[number] = self.tuner.ask_for(arm).id, arm, probability

    def pending(self, number: int) -> Trial:
        """Return the pending trial with this id."""
        if number not in self._pending:
            if 0 <= number < self.asked:
                raise AbobError(f"trial {number} was already reported, or has expired")
            raise AbobError(f"unknown trial {number}; report one that ask gave")
        _, arm, probability = self._pending[number]
        config = dict(self.baseline or {}) if arm == BASELINE else self.tuner.space[arm]
        return Trial(number, config, arm, probability)

    def tell(self, number: int, observation: Observation) -> str | None:
        """Learn from a check or a pending trial. Return why its host must stop, if it must."""
        if number == CHECK:
            return self._streaks.check(observation)
        if number not in self._pending:
            self.pending(number)
        own, arm, _ = self._pending[number]
        outcome = observation.outcome
        if arm == BASELINE:
            blamed = observation.harmful
            if outcome == "breach":
                self._baseline_quarantine.record_failure(0, self.steps)
            elif outcome == "ok":
                self._baseline_quarantine.record_success(0)
        elif blamed := observation.harmful or (
            outcome == "missing" and self._misses.blames(arm, self.tuner.has_value(arm))
        ):
            self.set_aside(arm)
        elif outcome == "ok":
            self._quarantine.record_success(arm)
            self._misses.clear(arm)
        if own is not None and (blamed or outcome == "ok"):
            told = observation.value if observation.told is None else observation.told
            slack = tuple(guard(observation.metrics) for guard in self._policy.guards)
            self.tuner.report(own, told, slack, clean=not blamed)
        elif own is not None:
            self.tuner.discard(own)
        del self._pending[number]
        self._misses.measured += outcome == "ok"
        self.steps += 1
        return self._streaks.step(observation, arm == BASELINE, self.measured > 0)

    def set_aside(self, arm: int) -> None:
        """Keep an arm that did harm from being tried or recommended for a while."""
        self._quarantine.record_failure(arm, self.steps)

    def best(self) -> Estimate | None:
        """Return the best arm that may be recommended, if one has been measured."""
        try:
            return self.tuner.best(self.tuner.eligible(self._quarantine.recommendable(self.steps)))
        except AbobError:
            return None

    def confirmations(self) -> Iterator[Confirmation]:
        """Yield the best arm's confirmation. If that arm does harm, the next best gets one."""
        for _ in range(_CANDIDATES if self.closing_rounds else 0):
            if (best := self.best()) is None:
                return
            rng = generator(self.tuner.setup["seed"], Stream.CONFIRMATION, self.steps, best.arm)
            confirmation = Confirmation(best, self.baseline or {}, self._policy.confirm, rng)
            yield confirmation
            if not confirmation.harmed:
                return
            self.set_aside(best.arm)

    def state(self) -> State:
        """Return a checkpoint."""
        return {
            "asked": self.asked,
            "steps": self.steps,
            "pending": [[number, *rest] for number, rest in self._pending.items()],
            **self._misses.state(),
            "rng": self._rng.bit_generator.state,
            "quarantine": self._quarantine.state(),
            "baseline_quarantine": self._baseline_quarantine.state(),
            "tuner": self.tuner.checkpoint(),
            "clean": list(self.tuner.limits.clean) if self.tuner.limits else [],
        }

    def load(self, state: State) -> None:
        """Go on from a checkpoint, whose `tuner` this planner's tuner was built from."""
        self.asked, self.steps = state["asked"], state["steps"]
        self._pending = {n: (own, arm, p) for n, own, arm, p in state["pending"]}
        self._misses.load(state)
        self._rng.bit_generator.state = state["rng"]
        self._quarantine.load(state["quarantine"])
        self._baseline_quarantine.load(state["baseline_quarantine"])
        if self.tuner.limits is not None:
            for arm in state["clean"]:
                self.tuner.limits.anchor(arm)
