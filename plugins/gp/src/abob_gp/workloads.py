"""One learner for each workload that the context shows. Each borrows from the others."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from abob_core import BanditContext, Decision, Domain, Feedback, Mask, State
from abob_gp.follower import Follower
from abob_gp.learner import Learner
from abob_gp.search.search import Search

_NEWS, _LEAST_NEWS = 0.15, 10
"""A loan is renewed when its lender has had 15% more rounds, and at least 10."""


class PerWorkload:
    """The `gp` bandit. Without context it is just the learner of workload 0."""

    def __init__(self, context: BanditContext, domain: Domain | None = None) -> None:
        self._context, self.searching = context, domain is not None
        self._make: Callable[[], Follower[Any]]
        self._make = lambda: Learner(context) if domain is None else Search(context, domain)
        self._learners: dict[int, Follower[Any]] = {0: self._make()}
        self._entered = self._last = 0
        self._loans: dict[tuple[int, int], int] = {}
        """By borrower and lender, the lender's rounds at the time."""

    def growing(self, domain: Domain) -> "PerWorkload":
        """Search the whole space instead."""
        return PerWorkload(self._context, domain)

    def enter(self, workload: int) -> None:
        """Take the calls that follow to be about this workload."""
        self._entered = workload

    @property
    def _present(self) -> Follower[Any]:
        """The present workload's learner, which starts from the last one that learnt."""
        own = self._learners.get(self._entered)
        if own is None:
            own = self._learners[self._entered] = self._make()
            own.inherit(self._learners[self._last])
        for number, lender in self._learners.items() if len(self._learners) > 1 else ():
            then = self._loans.get((self._entered, number), 0)
            if lender is not own and lender.rounds - then >= max(_NEWS * then, _LEAST_NEWS):
                self._loans[self._entered, number] = lender.rounds
                own.borrow(number, lender)
        return own

    def choose(self, allowed: Mask | None) -> Decision:
        """Pick an allowed arm for the present workload."""
        return self._marked(self._present.choose(allowed))

    def adopt(self, arm: int) -> Decision:
        """Return a decision for an arm, whoever chose it."""
        return self._marked(self._present.adopt(arm))

    def _marked(self, decision: Decision) -> Decision:
        return replace(decision, memo=[decision.memo, self._entered]) if self._entered else decision

    def _unmarked(self, decision: Decision) -> tuple[Follower[Any], Decision]:
        memo, number = decision.memo if isinstance(decision.memo, list) else (decision.memo, 0)
        return self._learners[number], replace(decision, memo=memo) if number else decision

    def abandon(self, decision: Decision) -> None:
        """Stop counting a decision as pending."""
        chooser, own = self._unmarked(decision)
        chooser.abandon(own)

    def learn(self, decision: Decision, feedback: Feedback) -> None:
        """Teach the workload that the round showed, whichever it was chosen for."""
        (chooser, own), learner = self._unmarked(decision), self._present
        if chooser is not learner:
            chooser.abandon(own)
            own = learner.adopt(own.arm)
        learner.learn(own, feedback)
        self._last = self._entered

    def safe(self, allowed: Mask | None) -> Mask | None:
        """Mark some allowed arms that are unlikely to do harm."""
        learner = self._present
        return learner.safe(allowed) if isinstance(learner, Search) else allowed

    def recommend(self, allowed: Mask | None) -> int | None:
        """Name the best allowed arm for the present workload."""
        learner = self._learners.get(self._entered)
        return None if learner is None else learner.recommend(allowed)

    def contributions(self, arm: int) -> Mapping[str, float]:
        """Return what a search makes of each changed knob."""
        learner = self._learners.get(self._entered)
        return learner.contributions(arm) if isinstance(learner, Search) else {}

    def recall(self, rounds: Sequence[tuple[int, Feedback]]) -> None:
        """Take an earlier run as a prior."""
        self._present.recall(rounds)

    def rejudge(self, rounds: Sequence[tuple[int, Feedback]]) -> None:
        """Forget all harm, and go by these rounds of the present workload."""
        for number, learner in self._learners.items():
            learner.rejudge(rounds if number == self._entered else ())

    def state(self) -> State:
        """Return the first learner's state, with the others' beside it."""
        others = [[number, own.state()] for number, own in self._learners.items() if number]
        loans = [[*pair, rounds] for pair, rounds in self._loans.items()]
        return self._learners[0].state() | {"others": others, "loans": loans, "last": self._last}

    def load(self, state: State) -> None:
        """Go on from `state`."""
        self._learners = {0: self._learners[0]}
        for number, own in [(0, state), *state.get("others", ())]:
            self._learners[number] = self._make() if number else self._learners[0]
            self._learners[number].load(own)
        self._loans = {(own, lender): rounds for own, lender, rounds in state.get("loans", ())}
        self._last = state.get("last", 0)
