"""UCB1.

Auer, Cesa-Bianchi and Fischer, "Finite-time Analysis of the Multiarmed Bandit Problem", Machine
Learning 2002.
"""

import math

import numpy as np

from abob_core import BanditContext, Decision, Feedback, Mask, State


class Ucb1:
    """Tries every arm once, in a random order. Then plays the highest mean + √(2 ln t / n).

    A pending decision counts in n and t, so that trials asked for together spread out.
    """

    def __init__(self, context: BanditContext) -> None:
        self._rng = context.rng
        arms = context.arms
        self.load({"rewards": [0.0] * arms, "plays": [0] * arms, "pending": [0] * arms})

    def choose(self, allowed: Mask | None) -> Decision:
        """Pick the allowed arm with the highest upper bound."""
        # At least 2, since a factor of 0 would cancel an untried arm's infinite width.
        bounds = self._widths * math.sqrt(2 * math.log(max(self._rounds, 2)))
        bounds += self._means
        if allowed is not None:
            bounds[~allowed] = -math.inf
        arm, probability = int(bounds.argmax()), 1.0
        if not self._plays[arm] + self._pending[arm]:
            untried = np.flatnonzero(bounds == math.inf)
            arm, probability = int(untried[self._rng.integers(len(untried))]), 1 / len(untried)
        self._count(arm, 1)
        return Decision(arm, probability)

    def adopt(self, arm: int) -> Decision:
        """Take a trial that it did not choose as a choice with probability 1."""
        self._count(arm, 1)
        return Decision(arm, 1.0)

    def learn(self, decision: Decision, feedback: Feedback) -> None:
        """Update the arm's mean."""
        arm = decision.arm
        self._pending[arm] -= 1
        self._plays[arm] += 1
        self._rewards[arm] += feedback.reward
        self._means[arm] = self._rewards[arm] / self._plays[arm]

    def abandon(self, decision: Decision) -> None:
        """Stop counting a decision that will get no feedback."""
        self._count(decision.arm, -1)

    def _count(self, arm: int, change: int) -> None:
        self._rounds += change
        self._pending[arm] += change
        self._widths[arm] = _width(self._plays[arm] + self._pending[arm])

    def state(self) -> State:
        """Return each arm's summed reward, its plays and its pending decisions."""
        return {"rewards": self._rewards[:], "plays": self._plays[:], "pending": self._pending[:]}

    def load(self, state: State) -> None:
        """Go on from `state`."""
        self._rewards: list[float] = list(state["rewards"])
        self._plays: list[int] = list(state["plays"])
        self._pending: list[int] = list(state["pending"])
        counts = [done + due for done, due in zip(self._plays, self._pending, strict=True)]
        self._rounds: int = sum(counts)
        self._widths = np.array([_width(count) for count in counts])
        # Until its first result is in, an arm is given the benefit of the doubt.
        played = zip(self._rewards, self._plays, strict=True)
        self._means = np.array([total / plays if plays else 1.0 for total, plays in played])


def _width(count: int) -> float:
    return 1 / math.sqrt(count) if count else math.inf
