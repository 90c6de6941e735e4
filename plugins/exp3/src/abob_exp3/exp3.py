"""EXP3.

Auer, Cesa-Bianchi, Freund and Schapire, "The Nonstochastic Multiarmed Bandit Problem", SIAM
Journal on Computing 2002.
"""

import math

from abob_core import BanditContext, Decision, Feedback, Mask, State
from abob_exp3.weights import explore_or_weigh, scores_of


class Exp3:
    """p_i = (1 - γ) w_i / Σw + γ/k, with w_i = exp(γ G_i / k). The played arm adds reward / p to G.

    γ = min(1, √(k ln k / ((e - 1) T))). T is the horizon or, with none, the current round.
    """

    def __init__(self, context: BanditContext) -> None:
        self._random = context.rng.random
        self._horizon = context.horizon
        self._arms = context.arms
        self._spread = self._arms * math.log(self._arms) / (math.e - 1)
        self.load({"gains": [0.0] * self._arms, "rounds": 0})

    def choose(self, allowed: Mask | None) -> Decision:
        """Sample an arm."""
        gamma = min(1.0, math.sqrt(self._spread / (self._horizon or self._rounds + 1)))
        share = gamma / self._arms
        return explore_or_weigh(self._gains, share, share, allowed, self._random())

    def adopt(self, arm: int) -> Decision:
        """Take a trial that it did not choose as a choice with probability 1."""
        # Every round draws once, so that the choices of a seed stay the same.
        self._random()
        return Decision(arm, 1.0)

    def learn(self, decision: Decision, feedback: Feedback) -> None:
        """Add the importance-weighted reward."""
        self._gains[decision.arm] += feedback.reward / decision.probability
        self._rounds += 1

    def state(self) -> State:
        """Return the summed reward estimates and the round count."""
        return {"gains": [float(gain) for gain in self._gains], "rounds": self._rounds}

    def load(self, state: State) -> None:
        """Go on from `state`."""
        self._gains = scores_of(state["gains"])
        self._rounds: int = state["rounds"]
