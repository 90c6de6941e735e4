"""The model, with an adversarial hierarchy that takes over where it earns more."""

import math
from collections.abc import Mapping, Sequence
from typing import Self

from abob_core import (
    AbobError,
    BanditContext,
    Decision,
    Domain,
    Feedback,
    Mask,
    State,
    TracksPending,
)
from abob_gp.workloads import PerWorkload

_NET = "tsallis-drift"
_HEAD_START = 30
"""Rounds that the model has to itself, as a blind one costs the most at the start."""
_MOST_SHARE = 0.9
"""The model keeps the rest, so that it can win the rounds back."""
_STEP = 1.5
"""A round that earns the whole scale more multiplies the share by e^1.5: a few such take over."""
_TRACKING = 0.1
"""The model's earnings are a mean of about 10 rounds, so that they follow a change."""


class Auto:
    """A bandit over two bandits. The model learns from every round, and the net from its own.

    Each of the net's rounds moves the logarithm of its share by how far its reward lies above
    what the model has lately earned.
    """

    def __init__(self, context: BanditContext) -> None:
        self._random = context.rng.random
        self._model = PerWorkload(context)
        try:
            self._net = context.hierarchy(_NET, _NET)
        except AbobError as error:
            raise AbobError(
                f"auto needs {_NET}; install plugins/tsallis, or choose the algorithm gp ({error})"
            ) from error
        self._rounds, self._share, self._earned = 0, 0.0, 0.5

    def growing(self, domain: Domain) -> Self:
        """Let the model search the whole space, and the hierarchy take in its arms."""
        self._model, self._net = self._model.growing(domain), domain.hierarchy(_NET, _NET)
        return self

    def contributions(self, arm: int) -> Mapping[str, float]:
        """Return what the model makes of each changed knob."""
        return self._model.contributions(arm)

    def enter(self, workload: int) -> None:
        """Let the model know the workload. The net is the same for all."""
        self._model.enter(workload)

    def recall(self, rounds: Sequence[tuple[int, Feedback]]) -> None:
        """Give the model an earlier run as a prior."""
        self._model.recall(rounds)

    def rejudge(self, rounds: Sequence[tuple[int, Feedback]]) -> None:
        """Have the model judge harm anew."""
        self._model.rejudge(rounds)

    def choose(self, allowed: Mask | None) -> Decision:
        """Let the net or the model pick an arm. In a search, the net keeps to safe ones."""
        netted = self._random() < self._share
        if netted and self._model.searching and (safe := self._model.safe(allowed)) is not None:
            netted, allowed = (True, safe) if safe.any() else (False, allowed)
        if not netted:
            own = self._model.choose(allowed)
            return Decision(own.arm, (1 - self._share) * own.probability, (own,))
        net = self._net.choose(allowed)
        return Decision(net.arm, self._share * net.probability, (self._model.adopt(net.arm), net))

    def adopt(self, arm: int) -> Decision:
        """Tell the model of a trial that neither of the two chose."""
        return Decision(arm, 1.0, (self._model.adopt(arm),))

    def learn(self, decision: Decision, feedback: Feedback) -> None:
        """Teach the model, and the net too if it chose, and move the net's share."""
        own, *net = decision.inner
        self._model.learn(own, feedback)
        lead = feedback.reward - self._earned
        if net:
            self._net.learn(net[0], feedback)
            self._share *= math.exp(_STEP * lead)
        else:
            self._earned += _TRACKING * lead
        self._rounds += 1
        if self._rounds >= _HEAD_START:
            least = 0.08 / math.sqrt(self._rounds + 400)
            self._share = min(max(self._share, least), _MOST_SHARE)

    def abandon(self, decision: Decision) -> None:
        """Forget a decision that will get no feedback."""
        own, *net = decision.inner
        self._model.abandon(own)
        if net and isinstance(self._net, TracksPending):
            self._net.abandon(net[0])

    def recommend(self, allowed: Mask | None) -> int | None:
        """Name the model's best arm, unless the net has taken over."""
        return self._model.recommend(allowed) if self._share < 0.5 else None

    def state(self) -> State:
        """Return the states of both, and how they share the rounds."""
        return {
            "model": self._model.state(),
            "net": self._net.state(),
            "rounds": self._rounds,
            "share": self._share,
            "earned": self._earned,
        }

    def load(self, state: State) -> None:
        """Go on from `state`."""
        self._model.load(state["model"])
        self._net.load(state["net"])
        self._rounds, self._share, self._earned = state["rounds"], state["share"], state["earned"]
