"""What to recommend now, and what is known of its gain."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from abob_core.learn.bandits.learner import Learner
from abob_core.learn.baseline import Baseline
from abob_core.learn.checkpoint import Checkpoint
from abob_core.learn.confirm.gain import Gain
from abob_core.learn.estimates import Estimates
from abob_core.learn.trials import BASELINE, Estimate

_FASTER = 0.02
"""By what share an arm must seem to beat the best, for its exclusion to be worth telling."""


@dataclass(frozen=True, kw_only=True)
class Details:
    """The part of a snapshot that only a result needs. Arms are given by their rows."""

    shares: Mapping[str, float]
    """Each changed knob's share of the gain, where the bandit can tell."""
    banned: Sequence[tuple[int, str]]
    passed_over: tuple[int, float, str] | None
    """The fastest arm that may not be recommended, with its metric and the reason."""
    baseline_sound: bool
    workloads: Sequence[tuple[int | None, float | None]]
    """In a run with context, each workload's best arm and its unconfirmed ratio to the baseline."""


@dataclass(frozen=True, kw_only=True)
class Snapshot:
    """How a run stands."""

    best: Estimate | None
    """Its `arm` is its row, and its `value` is for the present load."""
    confirmed: Gain | None
    ratio: float | None
    """The best against the baseline, where above 1 is better: as confirmed, or else a guess."""
    workload: int | None
    """The latest one, in a run with context."""
    details: Details | None


@dataclass(frozen=True)
class Recommender:
    """Chooses among the arms that have nothing held against them."""

    learner: Learner
    estimates: Estimates
    baseline: Baseline
    state: Checkpoint

    def _distrusted(self) -> list[int]:
        return self.state.harm.distrusted(self.state.steps)

    def best(self, workload: int) -> Estimate | None:
        """Return the arm that seems best, of those that may be recommended."""
        allowed = self.learner.arms.eligible(self._distrusted())
        return self.estimates.best(workload, allowed)

    def confirmed(self, workload: int) -> tuple[int, Gain] | None:
        """Return the arm that was confirmed as the run went, if it may still be recommended."""
        if (shown := self.state.test.confirmed(workload)) is None:
            return None
        allowed = self.learner.arms.eligible(self._distrusted())
        return shown if allowed is None or allowed[shown[0]] else None

    def snapshot(self, closing: Gain | None, has_context: bool, detailed: bool) -> Snapshot:
        """Describe the run. `closing` is what the closing confirmation showed, if there was one.

        Without one, an arm that was confirmed on the way comes before one that only seems better.
        """
        context = self.state.context
        latest, workloads = context.latest, len(context.workloads.boxes) if has_context else 0
        arms, best, gain = self.learner.arms, None, closing
        shown = self.confirmed(latest) if closing is None else None
        if shown and (value := self.estimates.means(latest).get(shown[0])) is not None:
            best, gain = Estimate(arms.config(shown[0]), shown[0], value, 0), shown[1]
        best = best or self.best(latest)
        at_load = self.estimates.at_present_load
        return Snapshot(
            best=best and replace(best, arm=arms.row(best.arm), value=at_load(best.value)),
            confirmed=gain,
            ratio=gain.ratio if gain else self._guess(best, latest),
            workload=latest if workloads else None,
            details=self._details(best, latest, workloads) if detailed else None,
        )

    def _details(self, best: Estimate | None, latest: int, workloads: int) -> Details:
        row, entries = self.learner.arms.row, self.state.harm.entries.items()
        bests = [best if number == latest else self.best(number) for number in range(workloads)]
        return Details(
            shares=self.learner.contributions(best.arm, latest) if best else {},
            banned=[(arm, entry.banned) for arm, entry in entries if entry.banned is not None],
            passed_over=self._passed_over(best, latest) if best else None,
            baseline_sound=self.state.harm.worked and not self.state.harm.baseline_at_fault,
            workloads=[(row(b.arm) if b else None, self._guess(b, n)) for n, b in enumerate(bests)],
        )

    def _guess(self, best: Estimate | None, workload: int) -> float | None:
        usual = self.baseline.value(workload)
        if best is None or usual is None or min(usual, best.value) <= 0:
            return None
        return 1.0 if best.arm == BASELINE else float((best.value / usual) ** self.learner.sign)

    def _passed_over(self, best: Estimate, workload: int) -> tuple[int, float, str] | None:
        sign, means = self.learner.sign, self.estimates.means(workload)
        bar = sign * best.value + _FASTER * abs(best.value)
        reasons = {arm: self.state.harm.entries[arm].reason for arm in self._distrusted()}
        faster = [
            a for a, v in means.items() if a != BASELINE and reasons.get(a) and sign * v > bar
        ]
        if (arm := max(faster, key=lambda own: sign * means[own], default=None)) is None:
            return None
        return arm, self.estimates.at_present_load(means[arm]), reasons[arm]
