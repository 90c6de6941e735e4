"""The uniform choice: as a child, it shows how much the arms within a cluster differ."""

import numpy as np

from abob_core import BanditContext, Decision, Feedback, Mask, State


class Uniform:
    """Every allowed arm is equally likely, whatever came before."""

    def __init__(self, context: BanditContext) -> None:
        self._random = context.rng.random
        self._arms = range(context.arms)

    def choose(self, allowed: Mask | None) -> Decision:
        """Sample an arm."""
        arms = self._arms if allowed is None else np.flatnonzero(allowed)
        return Decision(int(arms[int(self._random() * len(arms))]), 1 / len(arms))

    def adopt(self, arm: int) -> Decision:
        """Take a trial that it did not choose as a choice with probability 1."""
        # Every round draws once, so that the choices of a seed stay the same.
        self._random()
        return Decision(arm, 1.0)

    def learn(self, decision: Decision, feedback: Feedback) -> None:
        """Ignore the feedback."""

    def state(self) -> State:
        """Return an empty state."""
        return {}

    def load(self, state: State) -> None:
        """Load nothing."""
