"""The `gp` bandit: what to measure next, and what a measurement means."""

from collections.abc import Iterable
from contextlib import AbstractContextManager
from dataclasses import asdict, dataclass, field
from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController

from abob_core import Array, BanditContext, Decision, Feedback, Mask, State
from abob_gp.acquisition import challenger, sentinel
from abob_gp.changes import CLIP, Detector, Reading
from abob_gp.failures import Failures
from abob_gp.model import NOISE_GUESS, Model
from abob_gp.warp import Warp

_HORIZON, _HORIZON_GROWTH = 80.0, 0.8
_BUDGET, _BUDGET_GROWTH = 50.0, 15.0
_OPENING = 2
_ODD = 2.5
_LONGEST_EXCURSION = 8


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def _one_thread() -> AbstractContextManager[object]:
    """Keep BLAS to one thread: more would spin on a busy machine, and change the rounding."""
    limit: AbstractContextManager[object] = _thread_pools().limit(limits=1)
    return limit


@dataclass
class _Agenda:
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


class Learner:
    """Plays the best arm known, unless another is worth a trial or something needs a check."""

    def __init__(self, context: BanditContext) -> None:
        self._context = context
        self._model = Model(context.coordinates, context.columns)
        self._warp = Warp(1.0 if context.direction == "maximize" else -1.0)
        self._detector = Detector()
        self._failures = Failures([])
        self._agenda = _Agenda()
        self._pending: dict[int, int] = {}

    def choose(self, allowed: Mask | None) -> Decision:
        """Pick an allowed arm, with the pending trials in view."""
        with _one_thread():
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

    def recommend(self, allowed: Mask | None) -> int | None:
        """Name the allowed arm with the best prediction, of those measured under this workload."""
        values = np.where(self._model.visits > 0, self._values(allowed), -np.inf)
        return int(self._model.arms[values.argmax()]) if values.max() > -np.inf else None

    def _values(self, allowed: Mask | None) -> Array:
        model = self._model
        values = model.posterior.mean - self._failures.penalties(model.arms, model.now)
        return values if allowed is None else np.where(allowed[model.arms], values, -np.inf)

    def _pick(self, allowed: Mask | None) -> int:
        model, agenda, rng = self._model, self._agenda, self._context.rng
        while agenda.checks:
            arm = agenda.checks.pop()
            if allowed is None or allowed[arm]:
                return arm
        values = self._values(allowed)
        if model.now < _OPENING or values.max() == -np.inf:
            return self._opening(allowed)
        known = np.where(model.visits > 0, values, -np.inf)
        place = incumbent = int((known if known.max() > -np.inf else values).argmax())
        gaps = values - values[incumbent]
        age = model.age + sum(self._pending.values())
        # Repeats show the noise and any change, so a run of new arms is broken now and then.
        resting = agenda.excursion >= _LONGEST_EXCURSION or (agenda.calm > 2 and agenda.asked % 4)
        if not resting:
            if agenda.explored**2 > _BUDGET**2 + _BUDGET_GROWTH * age:
                gaps[model.visits == 0] = -np.inf
            horizon = _HORIZON * (1 + age / 80) ** _HORIZON_GROWTH
            pending = model.places(self._pending)
            place = challenger(model, gaps, incumbent, horizon, pending, rng)
            agenda.calm = agenda.calm + 1 if place == incumbent else 0
        agenda.watch -= 1
        if agenda.watch <= 0 and model.visits[place] and not agenda.excursion:
            place, agenda.watch = sentinel(model, gaps, incumbent, rng)
        new = not model.visits[place] and place != incumbent
        agenda.explored += new
        agenda.excursion = agenda.excursion + 1 if new else 0
        return int(model.arms[place])

    def _opening(self, allowed: Mask | None) -> int:
        """With nothing to go on, take the baseline, and then any of the least busy arms."""
        busy = np.zeros(self._context.arms)
        busy[list(self._pending)] = list(self._pending.values())
        if self._context.baseline is not None and not self._agenda.asked:
            busy[self._context.baseline] = -1
        if allowed is not None:
            busy[~allowed] = np.inf
        return int(self._context.rng.choice(np.flatnonzero(busy == busy.min())))

    def learn(self, decision: Decision, feedback: Feedback) -> None:
        """Learn from the raw value, unless the trial dates from before the last change."""
        model, arm = self._model, decision.arm
        self.abandon(decision)
        if decision.memo < self._agenda.current and feedback.value is not None:
            return
        with _one_thread():
            if model.place(arm) is None:
                self._refresh([arm])
            visits = float(model.visits[model.arms.searchsorted(arm)])
            self._failures.record(arm, feedback.value is None, visits, model.now)
            if feedback.value is not None:
                self._measured(decision, self._warped(feedback.value, arm), visits)
            elif not visits:
                model.add(arm, None)
            if model.stale(self._noise()):
                self._refresh()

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
            self._agenda = _Agenda(agenda.asked, min(reading.ticket for reading in readings))
            self._refresh()
            self._context.report("change", {"rounds_ago": len(readings)})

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
        with _one_thread():
            self._model.load(state["model"])
        self._warp = Warp(**state["warp"])
        self._detector = Detector(state["detector"])
        self._failures = Failures(state["failures"])
        self._agenda = _Agenda(**{**state["agenda"], "checks": list(state["agenda"]["checks"])})
        self._pending = dict(state["pending"])
