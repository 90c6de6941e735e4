"""What a measurement means: a value, an outlier, a failure or a change of workload."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager
from dataclasses import asdict, dataclass, field
from functools import cache
from typing import Generic, Self, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from abob_core import BanditContext, Decision, Feedback, Mask, State
from abob_gp.changes import CLIP, Detector, Reading
from abob_gp.failures import Failures
from abob_gp.history import NOISE_GUESS, History
from abob_gp.warp import Warp

M = TypeVar("M", bound=History)
_CALM = 2
"""Decisions in a row that may find no challenger, before looking gets rarer."""
_FITS = 3
"""Of the kernel, on an earlier run. One fit takes only a few steps."""
_ODD = 2.5
"""A measurement this many deviations off is checked at once. Noise gives one round in 80."""


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def one_thread() -> AbstractContextManager[object]:
    """Keep BLAS to one thread: more would spin on a busy machine, and change the rounding."""
    limit: AbstractContextManager[object] = _thread_pools().limit(limits=1)
    return limit


@dataclass
class Agenda:
    """What the learner means to do next."""

    asked: int = 0
    current: int = 0
    """Decisions with lower tickets were made under an earlier workload."""
    explored: int = 0
    """Trials of new arms under this workload."""
    excursion: int = 0
    """Trials of new arms in a row."""
    calm: int = 0
    """Decisions in a row that found no challenger."""
    watch: int = 20
    """Rounds until the next sentinel."""
    checks: list[int] = field(default_factory=list)
    """Arms to measure again at once, after a surprise."""

    def resting(self, longest_excursion: int) -> bool:
        """Say whether to look for no challenger in this round.

        While none is found, looking in one round of four saves time and misses little.
        """
        return self.excursion >= longest_excursion or (self.calm > _CALM and self.asked % 4 > 0)


class Follower(ABC, Generic[M]):
    """The half of a bandit that learns. It is the same over a fixed list and in a search."""

    def __init__(self, context: BanditContext, model: M) -> None:
        self._context = context
        self._model = model
        self._warp = Warp(1.0 if context.direction == "maximize" else -1.0)
        self._detector = Detector()
        self._failures = Failures([])
        self._agenda = Agenda()
        self._pending: dict[int, int] = {}

    def choose(self, allowed: Mask | None) -> Decision:
        """Pick an allowed arm, with the pending trials in view."""
        with one_thread():
            return self.adopt(self._pick(allowed))

    def adopt(self, arm: int) -> Decision:
        """Return a decision for an arm, whoever chose it, and count it as pending."""
        self._pending[arm] = self._pending.pop(arm, 0) + 1
        self._agenda.asked += 1
        return Decision(arm, 1.0, memo=self._agenda.asked)

    def abandon(self, decision: Decision) -> None:
        """Stop counting a decision as pending."""
        self._pending[decision.arm] -= 1
        if not self._pending[decision.arm]:
            del self._pending[decision.arm]

    @abstractmethod
    def _pick(self, allowed: Mask | None) -> int:
        """Return the arm to try next."""

    @abstractmethod
    def recommend(self, allowed: Mask | None) -> int | None:
        """Name the best allowed arm of those measured under this workload."""

    def _check(self, allowed: Mask | None) -> int | None:
        """Return an arm that is to be measured again at once, if there is one."""
        while self._agenda.checks:
            arm = self._agenda.checks.pop()
            if allowed is None or allowed[arm]:
                return arm
        return None

    def learn(self, decision: Decision, feedback: Feedback) -> None:
        """Learn from the raw value, unless the trial dates from before the last change."""
        model, arm = self._model, decision.arm
        self.abandon(decision)
        value = self._value(feedback)
        if decision.memo < self._agenda.current and feedback.value is not None:
            return
        with one_thread():
            if not model.knows(arm):
                self._refresh([arm])
            visits = model.count(arm)
            self._failures.record(arm, feedback.value is None, visits, model.now)
            if value is not None and decision.memo >= self._agenda.current:
                self._measured(decision, self._warped(value, arm), visits)
            elif not visits:
                model.add(arm, None)
            if model.stale(self._noise()):
                self._refresh()

    def _value(self, feedback: Feedback) -> float | None:
        """Return what the model is to learn of the metric, or None to have it learn a failure."""
        return feedback.value

    def _warped(self, value: float, arm: int) -> float:
        if not self._warp.takes(value):
            self._warp, values = self._warp.widened(value, self._model.measurements())
            self._model.rewrite(values)
            self._detector = Detector()
            self._refresh([arm])
        return self._warp(value)

    def _measured(self, decision: Decision, value: float, visits: float) -> None:
        model, agenda, arm = self._model, self._agenda, decision.arm
        expected, deviation = model.predict(arm, 1 + 4 / (self._detector.repeats + 0.5))
        surprise = (max(value, model.floor) - expected) / deviation if model.now > 3 else 0.0
        clipped = max(-CLIP, min(surprise, CLIP))
        outlier = visits == 1 and surprise < -CLIP and arm == self.recommend(None)
        known = visits > 0 and not outlier
        # The model may well be wrong about a new arm, so its surprise counts for less.
        weighted = surprise if known else surprise / 2
        self._detector.add(Reading(model.now, decision.memo, arm, value, weighted, known))
        if outlier:
            model.retract(arm)
            self._refresh([arm])
        if not known or surprise == clipped:
            model.add(arm, value)
        elif visits > 3:
            model.add(arm, expected + clipped * deviation)
        if abs(surprise) > _ODD:
            agenda.checks = [arm] if known else model.anchor()
        if known and (readings := self._detector.change()):
            model.split([(reading.time, reading.arm, reading.value) for reading in readings])
            self._agenda = Agenda(agenda.asked, min(reading.ticket for reading in readings))
            self._agenda.checks = self._after_change()
            self._refresh()
            self._context.report("change", {"rounds_ago": len(readings)})

    def _after_change(self) -> list[int]:
        """Return the arms to measure first under a new workload."""
        return []

    @property
    def rounds(self) -> int:
        """How many rounds it has learnt from."""
        return self._model.now

    def inherit(self, parent: Self) -> None:
        """Start a new workload with what another has shown of the metric's scale and noise."""
        state = parent.state()
        self._warp = Warp(**state["warp"])
        self._detector = Detector({**state["detector"], "readings": []})
        self._model.inherit(parent.history)
        with one_thread():
            self._refresh()

    @property
    def history(self) -> History:
        """What it has measured."""
        return self._model

    @property
    def warp(self) -> Warp:
        """The scale of its measurements."""
        return self._warp

    def borrow(self, number: int, lender: Self) -> None:
        """Use another workload's measurements, as far as they prove to be alike."""
        if lender.warp == self._warp:
            self._model.borrow(number, lender.history.lend())
            with one_thread():
                self._refresh()

    def recall(self, rounds: Sequence[tuple[int, Feedback]]) -> None:
        """Use an earlier run's rounds in the same way."""
        model, values = self._model, [self._value(feedback) for _, feedback in rounds]
        known = sorted((value for value in values if value is not None), key=abs)
        # From the middle outwards, so that a wider warp gets a typical scale.
        for value in known[len(known) // 2 :] + known:
            if not self._warp.takes(value):
                usual = [self._warp(v) for v in known if self._warp.takes(v)]
                kept = model.measurements()
                self._warp, warped = self._warp.widened(value, np.append(kept, usual))
                model.rewrite(warped[: len(kept)])
        warped = np.array([np.nan if value is None else self._warp(value) for value in values])
        model.recall(np.array([arm for arm, _ in rounds]), warped)
        with one_thread():
            for _ in range(_FITS):
                model.distrust()
                self._refresh()

    def rejudge(self, rounds: Sequence[tuple[int, Feedback]]) -> None:
        """Forget all failures, and go by these rounds."""
        self._failures = Failures([])
        for arm, feedback in rounds:
            self._failures.record(arm, feedback.value is None, 0, self._model.now)
        self._model.refail([arm for arm, feedback in rounds if self._value(feedback) is None])
        with one_thread():
            self._refresh()

    def _noise(self) -> float:
        return self._detector.noise((NOISE_GUESS * self._model.unit) ** 2)

    def _refresh(self, arms: Iterable[int] = ()) -> None:
        noise = self._noise() if self._detector.repeats else None
        self._model.refresh(noise, [*arms, *self._pending])

    def state(self) -> State:
        """Return what was measured and judged. The predictions are computed again from that."""
        return {
            "model": self._model.state(),
            "warp": asdict(self._warp),
            "detector": self._detector.state(),
            "failures": self._failures.state(),
            "agenda": asdict(self._agenda),
            "pending": list(map(list, self._pending.items())),
        }

    def load(self, state: State) -> None:
        """Go on from `state`."""
        with one_thread():
            self._model.load(state["model"])
        self._warp = Warp(**state["warp"])
        self._detector = Detector(state["detector"])
        self._failures = Failures(state["failures"])
        self._agenda = Agenda(**{**state["agenda"], "checks": list(state["agenda"]["checks"])})
        self._pending = dict(state["pending"])
