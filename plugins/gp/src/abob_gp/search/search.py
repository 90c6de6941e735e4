"""What to try next in a run that grows."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Self

import numpy as np

from abob_core import Array, BanditContext, Decision, Domain, Feedback, Labels, Mask, State
from abob_gp.follower import Follower, one_thread
from abob_gp.search.axes import NO_ARM, Axes
from abob_gp.search.challengers import challengers
from abob_gp.search.layout import SearchLayout
from abob_gp.search.margins import Margins, breaks_the_system
from abob_gp.search.model import SearchModel
from abob_gp.search.moves import Moves
from abob_gp.search.outlook import HARM, Models, Outlook
from abob_gp.search.pruning import shares, undone

_OPENING = 2
"""Rounds of the baseline at the start: one for its level, and one for the noise."""
_HORIZON = 200.0
"""A gain is counted over so many rounds, or the workload's age if that is more, but not past the
end of the run."""
_CLOSING = 0.08
"""The last share of a run tries nothing new, and settles which changes can be undone."""
_RATION = 20.0
"""New arms are rationed to 20 √t in t rounds. From round 400 on, that keeps the arms few."""
_LONGEST_EXCURSION = 16
"""Trials in a row. The round after them shows the noise and any change, or undoes a change."""
_HOPE = 3.0
"""An undoing is tried unless it is so many deviations worse. The model doubts that many changes
can go at once, and only the trial shows that they can."""
_PROOF = 2.0
"""A recommendation must beat the baseline by so many deviations."""
_PLAIN, _LIKELY = 3.0, 1.0
"""Or by one, if it is as good as an incumbent that does by three: being the best of many tried,
that needs more proof."""
_SAFE = 0.1
"""The most chance of harm that an arm may have, to be left to another bandit."""
_FEW, _MANY = 4, 200
"""How many points are put to the core, and how many old arms are judged. Both only bound time."""


class Search(Follower[SearchModel]):
    """Tries a new point where that pays. Otherwise it runs the best, or undoes some of it."""

    def __init__(self, context: BanditContext, domain: Domain) -> None:
        self._domain, self._rng = domain, context.rng
        self._axes = axes = Axes(domain)
        layout = SearchLayout(axes)
        super().__init__(context, SearchModel(layout, domain.baseline, context.rng))
        self._models = Models(axes, layout, self._model, Margins(layout))
        self._moves = Moves(axes, layout, domain, context.rng)
        self._undoing = False

    def _pick(self, allowed: Mask | None) -> int:
        agenda = self._agenda
        opening = agenda.asked < _OPENING
        arm = self._first(self._axes.origin[None], allowed) if opening else self._check(allowed)
        if arm is not None:
            return arm
        outlook = Outlook(self._models, self._failures, allowed, self._pending)
        if outlook.incumbent is None or not agenda.resting(_LONGEST_EXCURSION):
            arm = self._challenger(outlook, allowed)
            agenda.calm = agenda.calm + 1 if arm is None else 0
        agenda.excursion = 0 if arm is None else agenda.excursion + 1
        if arm is None and outlook.incumbent is not None:
            arm = self._settled(outlook, outlook.incumbent, allowed)
        return int(self._rng.choice(self._among(allowed))) if arm is None else arm

    def _horizon(self) -> float:
        horizon, left = max(_HORIZON, self._model.age), self._domain.remaining
        if left is None:
            return horizon
        return min(horizon, max(0, left - _CLOSING * (self._agenda.asked + left)))

    def _challenger(self, outlook: Outlook, allowed: Mask | None) -> int | None:
        """Return an arm whose trial pays, or with no incumbent the best there is."""
        built, horizon, arms = self._model.built, self._horizon(), self._among(allowed)
        age = self._model.age + sum(self._pending.values())
        if self._domain.open:
            # What was good under another workload, or was hardly measured, gets its chance too.
            remembered = built.arms[np.argsort(-built.means, kind="stable")]
            arms = remembered[np.isin(remembered, arms)]
        if self._domain.open and self._agenda.explored <= _RATION * math.sqrt(age):
            old = self._axes[arms[:_FEW]]
            lawful = partial(self._triable, allowed=allowed)
            points = challengers(outlook, self._moves, lawful, old, horizon)
            points = self._fitted(points[:_FEW])
        else:
            points = self._axes[self._rng.permutation(arms)[:_MANY]]
        if not len(points):
            return None
        prospects = outlook.of(points)
        order = prospects.ranked(horizon)
        if outlook.incumbent is not None:
            order = order[prospects.pays(horizon)[order]]
        arm = self._first(points[order], allowed)
        return None if arm == outlook.incumbent else arm

    def _settled(self, outlook: Outlook, incumbent: int, allowed: Mask | None) -> int:
        """Take turns at the best point, and at the leanest one that may match it."""
        if not (self._axes.anchored and self._domain.open):
            return incumbent
        self._undoing = not self._undoing
        lean = outlook.lean() if self._undoing else None
        starts = self._axes[np.unique([incumbent, incumbent if lean is None else lean])]
        origin = self._axes.origin
        paths = [self._moves.stepped(undone(outlook, start, origin), start) for start in starts]
        points = self._lawful(np.vstack(paths))
        if not len(points):
            return incumbent
        order = outlook.leanest(points, _HOPE) if self._undoing else outlook.by_worth(points)
        arm = self._first(points[order], allowed)
        return incumbent if arm is None else arm

    def _first(self, points: Array, allowed: Mask | None) -> int | None:
        """Return the arm of the first point that may be tried."""
        for point, known in zip(points[:_FEW], self._axes.arms_at(points[:_FEW]), strict=True):
            arms = len(self._domain.space)
            arm = self._domain.add(self._axes.decode(point)) if known == NO_ARM else int(known)
            self._agenda.explored += len(self._domain.space) - arms
            if arm is not None and (allowed is None or arm >= len(allowed) or allowed[arm]):
                return arm
        return None

    def _among(self, allowed: Mask | None) -> Labels:
        return np.arange(len(self._domain.space)) if allowed is None else np.flatnonzero(allowed)

    def _fitted(self, points: Array) -> Array:
        """Return the points as they would run, without those that may not."""
        fitted = (self._domain.fit(self._axes.decode(point)) for point in points)
        return self._axes.encode([config for config in fitted if config is not None])

    def _lawful(self, points: Array) -> Array:
        return self._fitted(points) if self._domain.constrained else points

    def _triable(self, points: Array, allowed: Mask | None) -> Array:
        """Drop the barred arms too. A tempting one would crowd out every other candidate."""
        points = self._lawful(points)
        if allowed is None:
            return points
        return points[~np.isin(self._axes.arms_at(points), np.flatnonzero(~allowed))]

    def learn(self, decision: Decision, feedback: Feedback) -> None:
        """Learn from the metric, the guards' slack, and whether the trial failed."""
        new = not self._model.count(decision.arm)
        super().learn(decision, feedback)
        with one_thread():
            self._models.margins.add(decision.arm, feedback, self._model.now)
            if new:
                # A guard has a model of its own, so a breach says nothing of the reach.
                self._moves.adapt(breaks_the_system(feedback) or self._is_slow(decision.arm))

    def inherit(self, parent: Self) -> None:
        """Start a new workload with another's margins too."""
        super().inherit(parent)
        self._models.margins.inherit(parent.state()["margins"])

    def recall(self, rounds: Sequence[tuple[int, Feedback]]) -> None:
        """Use an earlier run's metric, slack and failures."""
        super().recall(rounds)
        self._add_margins(rounds, -1)

    def rejudge(self, rounds: Sequence[tuple[int, Feedback]]) -> None:
        """Forget all margins and failures, and go by these rounds."""
        super().rejudge(rounds)
        self._models = replace(self._models, margins=Margins(self._models.layout))
        self._add_margins(rounds, self._model.now)

    def _add_margins(self, rounds: Sequence[tuple[int, Feedback]], now: int) -> None:
        with one_thread():
            for arm, feedback in rounds:
                self._models.margins.add(arm, feedback, now)

    def _is_slow(self, arm: int) -> bool:
        built = self._model.built
        own, usual = (built.means[built.arms == each] for each in (arm, self._domain.baseline))
        return bool(len(own) and len(usual) and own[0] < usual[0] - HARM)

    def _value(self, feedback: Feedback) -> float | None:
        return feedback.breached if feedback.value is None else feedback.value

    def _after_change(self) -> list[int]:
        return [] if self._domain.baseline is None else [self._domain.baseline]

    def recommend(self, allowed: Mask | None) -> int | None:
        """Name the best arm with the fewest changes, if it is shown to beat the baseline."""
        with one_thread():
            outlook = Outlook(self._models, self._failures, allowed, {})
            lean, baseline = outlook.lean(), self._domain.baseline
            if lean is None or baseline is None or (allowed is not None and not allowed[baseline]):
                return lean
            if outlook.beats_origin(lean, _PROOF):
                return lean
            # A lean arm has few rounds of its own. Its doubt must not cost a gain that is plain.
            if not outlook.beats_origin(outlook.incumbent or 0, _PLAIN):
                return baseline
            return next(arm for arm in outlook.equals() if outlook.beats_origin(arm, _LIKELY))

    def safe(self, allowed: Mask | None) -> Mask:
        """Mark some allowed arms that are unlikely to do harm, and that a person would type."""
        arms, listed = self._among(allowed), self._context.arms
        if math.prod(min(knob.size, listed + 1) for knob in self._axes.knobs) > listed:
            arms = arms[arms >= listed]
        safe = np.zeros(len(self._domain.space), dtype=bool)
        if len(arms := self._rng.permutation(arms)[:_MANY]):
            with one_thread():
                outlook = Outlook(self._models, self._failures, allowed, self._pending)
                safe[arms] = outlook.of(self._axes[arms]).harm < _SAFE
        return safe

    def contributions(self, arm: int) -> dict[str, float]:
        """Share out an arm's gain over the baseline among its changed knobs."""
        axes = self._axes
        if not axes.anchored:
            return {}
        with one_thread():
            regression = self._model.built.regression
            parts = shares(regression, self._models.layout, axes.origin, axes[arm])
        return {knob.name: float(p) for knob, p in zip(axes.knobs, parts, strict=True) if p}

    def state(self) -> State:
        """Return what was measured and judged."""
        own = {"reach": self._moves.reach, "undoing": self._undoing}
        return super().state() | own | {"margins": self._models.margins.state()}

    def load(self, state: State) -> None:
        """Go on from `state`."""
        super().load(state)
        self._moves.reach, self._undoing = state["reach"], state["undoing"]
        self._models.margins.load(state["margins"])
