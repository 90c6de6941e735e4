"""Decides every round of a run: the tuner's trials, baseline rounds, and arms set aside.

Like the tuner it does no I/O and knows no clock, so the same observations in the same order
always lead to the same state. That lets a resumed run catch up from its last checkpoint.
"""

from typing import Self

import numpy as np

from abob_core.errors import AbobError
from abob_core.knobs import Config
from abob_core.learning import Mask, State
from abob_core.registry import Registry
from abob_core.run.orchestrator import BASELINE, Observation
from abob_core.runlog.reader import RunLog
from abob_core.runlog.schema import STEPS, reading
from abob_core.safety.quarantine import Quarantine
from abob_core.seeding import Stream, generator
from abob_core.tuner import Estimate, Trial, Tuner

_MISSES = {False: 2, True: 5}
"""An arm that alone gives no measurement this often in a row is taken to be the cause. One that
has been measured lately gets more benefit of the doubt."""


class Planner:
    """Numbers the trials from 0, baseline rounds included."""

    def __init__(self, tuner: Tuner, baseline_share: float) -> None:
        self.tuner = tuner
        self.baseline: Config | None = tuner._setup["baseline"]
        self.asked = self.steps = 0
        self._share = baseline_share if self.baseline else 0.0
        self._rng = generator(tuner._setup["seed"], Stream.BASELINE)
        self._quarantine = Quarantine(len(tuner.space))
        self._baseline_quarantine = Quarantine(2)
        """Its arm 0 is the baseline. The other is there because one arm is always allowed."""
        self._pending: dict[int, tuple[int | None, int, float]] = {}
        self.measured = 0
        self._misses: dict[int, tuple[int, int]] = {}
        self._last_measured: int | None = None
        self._just_missed: int | None = None

    def ask(self) -> Trial:
        """Return the next trial."""
        number = self.asked
        self.asked += 1
        drawn = self._share and self._rng.random() < self._share
        if drawn and self._baseline_quarantine.allowed(self.steps) is None:
            self._pending[number] = None, BASELINE, self._share
            return self.pending(number)
        own = self.tuner.ask(self._allowed())
        probability = own.probability * (1 - self._share)
        self._pending[number] = own.id, own.arm, probability
        return Trial(number, own.config, own.arm, probability)

    def _allowed(self) -> Mask | None:
        """After a missing measurement, go back to an arm that gave one, to see who is at fault."""
        allowed = self._quarantine.allowed(self.steps)
        missed, self._just_missed = self._just_missed, None
        if missed is None:
            return allowed
        arms = np.arange(len(self.tuner.space))
        others = (arms != missed) & (True if allowed is None else allowed)
        control = others & (arms == self._last_measured)
        return next((mask for mask in (control, others) if mask.any()), allowed)

    def pending(self, number: int) -> Trial:
        """Return the pending trial with this id."""
        if number not in self._pending:
            if 0 <= number < self.asked:
                raise AbobError(f"trial {number} was already reported, or has expired")
            raise AbobError(f"unknown trial {number}; report one that ask gave")
        _, arm, probability = self._pending[number]
        config = dict(self.baseline or {}) if arm == BASELINE else self.tuner.space[arm]
        return Trial(number, config, arm, probability)

    @property
    def waiting(self) -> list[int]:
        """The ids of the pending trials."""
        return list(self._pending)

    def tell(self, number: int, observation: Observation) -> None:
        """Learn from a pending trial."""
        if number not in self._pending:
            self.pending(number)
        own, arm, _ = self._pending[number]
        outcome = observation.outcome
        if own is None:
            if outcome == "breach":
                self._baseline_quarantine.offend(0, self.steps)
            elif outcome == "ok":
                self._baseline_quarantine.acquit(0)
        elif outcome == "ok":
            told = observation.value if observation.told is None else observation.told
            self.tuner.tell(own, told)  # type: ignore[arg-type]
            self._quarantine.acquit(arm)
            self._misses.pop(arm, None)
            self._last_measured = arm
        elif outcome in ("breach", "refused") or (outcome == "missing" and self._to_blame(arm)):
            self.tuner.fail(own)
            self.set_aside(arm)
        else:
            self.tuner.discard(own)
        del self._pending[number]
        self.measured += outcome == "ok"
        self.steps += 1

    def _to_blame(self, arm: int) -> bool:
        # Unpenalised, an arm that breaks the measurement would be chosen more and more. During an
        # outage nothing is measured, and that counts against no arm.
        count, measured_then = self._misses.get(arm, (0, 0))
        count += self.measured > measured_then
        self._misses[arm] = count, self.measured
        self._just_missed = arm
        return count >= _MISSES[self.tuner._evidence.has_value(arm)]

    def set_aside(self, arm: int) -> None:
        """Keep an arm that did harm from being tried or recommended for a while."""
        self._quarantine.offend(arm, self.steps)

    def best(self) -> Estimate | None:
        """Return the best arm that may be recommended, if one has been measured."""
        try:
            return self.tuner.best(self._quarantine.recommendable(self.steps))
        except AbobError:
            return None

    def state(self) -> State:
        """Return a checkpoint."""
        return {
            "asked": self.asked,
            "steps": self.steps,
            "measured": self.measured,
            "pending": [[number, *rest] for number, rest in self._pending.items()],
            "misses": [[arm, *rest] for arm, rest in self._misses.items()],
            "last_measured": self._last_measured,
            "just_missed": self._just_missed,
            "rng": self._rng.bit_generator.state,
            "quarantine": self._quarantine.state(),
            "baseline_quarantine": self._baseline_quarantine.state(),
            "tuner": self.tuner._learnt(),
        }

    @classmethod
    def from_log(cls, log: RunLog, registry: Registry) -> Self:
        """Load the last checkpoint, and go through the rounds that came after it."""
        with reading(log.folder):
            state = log.fact("checkpoint")
            whole = {"format": 1, "space": log.space.state(), "setup": log.fact("tuner")}
            tuner = Tuner.from_state({**whole, "learnt": state["tuner"]}, registry=registry)
            planner = cls(tuner, log.job["baseline_share"])
            planner.asked, planner.steps = state["asked"], state["steps"]
            planner.measured = state["measured"]
            planner._pending = {n: (own, arm, p) for n, own, arm, p in state["pending"]}
            planner._misses = {arm: (count, then) for arm, count, then in state["misses"]}
            planner._last_measured = state["last_measured"]
            planner._just_missed = state["just_missed"]
            planner._rng.bit_generator.state = state["rng"]
            planner._quarantine.load(state["quarantine"])
            planner._baseline_quarantine.load(state["baseline_quarantine"])
            for past in log.rounds(f"id > ? AND {STEPS}", state["round"]):
                while planner.asked < past.asked:
                    planner.ask()
                trial = planner.pending(past.trial or 0)
                # Another version of a bandit may choose otherwise. It then misses these rounds.
                same = trial.arm == (BASELINE if past.arm is None else past.arm)
                outcome = past.outcome if same else "discarded"
                planner.tell(trial.id, Observation(outcome, past.value, told=past.told))
        tuner.events()
        return planner
