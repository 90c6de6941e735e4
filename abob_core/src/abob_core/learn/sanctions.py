"""Which arms may be tried or recommended, and why the others may not."""

import numpy as np

from abob_core.errors import AbobError
from abob_core.learn.blame import Suspect
from abob_core.learn.observation import BASELINE
from abob_core.learn.quarantine import Quarantine
from abob_core.learn.run_tuner import RunTuner
from abob_core.learn.trials import Estimate
from abob_core.space.datatypes import Mask, State

_REASONS = 16
"""The fastest arms that were set aside, whose reasons are kept."""
_FASTER = 0.02
"""By what share an arm must seem to beat the best, for its exclusion to be worth telling."""


class Sanctions:
    """Time is counted in steps."""

    def __init__(self, tuner: RunTuner) -> None:
        self._tuner = tuner
        self._sign = 1 if tuner.setup["direction"] == "maximize" else -1
        self.banned: dict[int, str] = {}
        """The arms under which the system went down, each with what was seen."""
        self.pardon()

    def pardon(self) -> None:
        """Lift all but the bans."""
        self._arms = Quarantine(len(self._tuner.space))
        self._baseline = Quarantine(2)
        """Its arm 0 is the baseline. The other is there because one arm is always allowed."""
        self._reasons: dict[int, tuple[float, int, str]] = {}

    @property
    def _quarantine(self) -> Quarantine:
        self._arms.resize(len(self._tuner.space))
        return self._arms

    def clean(self, arm: int) -> None:
        """Note a clean round."""
        (self._baseline if arm == BASELINE else self._quarantine).record_success(max(arm, 0))

    def pause(self, arm: int, now: int) -> None:
        """Leave an arm alone for a while, with no mark against it."""
        if arm != BASELINE:
            self._quarantine.pause(arm, now)

    def set_aside(self, suspect: Suspect, now: int) -> None:
        """Keep an arm that is at fault from being tried or recommended for a while."""
        arm, value = suspect.arm, suspect.value
        if arm == BASELINE:
            if suspect.outcome == "breach":
                self._baseline.record_failure(0, now)
            return
        self._quarantine.record_failure(arm, now)
        if (value := self._tuner.mean(arm, suspect.workload) or value) is not None:
            self._reasons[arm] = value, suspect.workload, suspect.detail
            if len(self._reasons) > _REASONS:
                del self._reasons[min(self._reasons, key=self._speed)]

    def _speed(self, arm: int) -> float:
        return self._sign * self._reasons[arm][0]

    def ban(self, arm: int, reason: str) -> None:
        """Keep an arm from ever being tried again."""
        self.banned[arm] = reason

    def baseline_allowed(self, now: int) -> bool:
        """Say whether the baseline may run, to be compared with."""
        return self._baseline.allowed(now) is None

    def allowed(self, now: int) -> Mask | None:
        """Return the arms that may be tried, or None for all."""
        for wanted in (self._quarantine.allowed(now), None):
            if (mask := self._lawful(wanted)) is None or mask.any():
                return mask
        raise AbobError(
            "the system has gone down under every configuration; mend it and start anew"
        )

    def recommendable(self, now: int) -> Mask | None:
        """Return the arms that may be recommended."""
        return self._lawful(self._quarantine.recommendable(now))

    def _lawful(self, wanted: Mask | None) -> Mask | None:
        if self.banned:
            wanted = (
                np.ones(len(self._tuner.space), dtype=bool) if wanted is None else wanted.copy()
            )
            wanted[list(self.banned)] = False
        return self._tuner.eligible(wanted)

    def passed_over(self, best: Estimate, workload: int, now: int) -> tuple[int, float, str] | None:
        """Return the arm, the metric and the reason of the fastest arm that may not be the best."""
        allowed, bar = self.recommendable(now), self._sign * best.value + _FASTER * abs(best.value)
        own = (arm for arm, (_, where, _) in self._reasons.items() if where == workload)
        faster = [a for a in own if allowed is not None and not allowed[a] and self._speed(a) > bar]
        arm = max(faster, key=self._speed, default=None)
        if arm is None:
            return None
        value, _, reason = self._reasons[arm]
        return arm, self._tuner.context.now(value), reason

    def state(self) -> State:
        """Return all of it as plain data."""
        return {
            "quarantine": self._quarantine.state(),
            "baseline_quarantine": self._baseline.state(),
            "banned": list(map(list, self.banned.items())),
            "reasons": [[arm, *rest] for arm, rest in self._reasons.items()],
        }

    def load(self, state: State) -> None:
        """Go on from `state`, which may be of format 1."""
        self._quarantine.load(state["quarantine"])
        self._baseline.load(state["baseline_quarantine"])
        self.banned = dict(state.get("banned", ()))
        self._reasons = {arm: (v, where, why) for arm, v, where, why in state.get("reasons", ())}
