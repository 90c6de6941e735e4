"""EXP3++.

Seldin and Lugosi, "An Improved Parametrization and Analysis of the EXP3++ Algorithm for
Stochastic and Adversarial Bandits", COLT 2017.
"""

import math

import numpy as np

from abob_core import Array, BanditContext, Decision, Feedback, Mask, State
from abob_exp3.weights import explore_or_weigh, scores_of

_ALPHA = 3
_BETA = 256


class Exp3PlusPlus:
    """p_i = (1 - Σε) w_i / Σw + ε_i, with w_i = exp(-η L_i). The played arm adds loss / p to L.

    η = ½ √(ln k / (t k)), and ε_i = min(1/(2k), η, β ln t / (t Δ_i²)). Δ_i is a lower confidence
    bound on the arm's gap, from its unweighted losses.
    """

    def __init__(self, context: BanditContext) -> None:
        self._random = context.rng.random
        self._arms = arms = context.arms
        self._first_eta = 0.5 * math.sqrt(math.log(arms) / arms)
        self.load({"estimates": [0.0] * arms, "losses": [0.0] * arms, "plays": [0] * arms})

    def choose(self, allowed: Mask | None) -> Decision:
        """Sample an arm."""
        t = self._rounds + 1
        eta = self._first_eta / math.sqrt(t)
        most = min(0.5 / self._arms, eta)
        xi = _BETA * math.log(t) / t
        floor: float | Array = most
        # No gap is above 1, so until this holds the gaps cannot change any ε.
        if 0 < xi < most:
            floor = xi / np.maximum(self._gaps(t) ** 2, xi / most)
        return explore_or_weigh(self._scores, eta, floor, allowed, self._random())

    def _gaps(self, t: int) -> Array:
        # An arm that was never played counts as played once, which leaves its bounds at 0 and 1.
        plays = np.maximum(self._plays, 1)
        means = np.array(self._losses) / plays
        radii = np.sqrt((_ALPHA * math.log(t) + math.log(self._arms)) / (2 * plays))
        gaps: Array = np.maximum(means - radii - min(1.0, (means + radii).min()), 0.0)
        return gaps

    def adopt(self, arm: int) -> Decision:
        """Take a trial that it did not choose as a choice with probability 1."""
        # Every round draws once, so that the choices of a seed stay the same.
        self._random()
        return Decision(arm, 1.0)

    def learn(self, decision: Decision, feedback: Feedback) -> None:
        """Add the loss, both weighted and as it is."""
        arm, loss = decision.arm, 1 - feedback.reward
        self._scores[arm] -= loss / decision.probability
        self._losses[arm] += loss
        self._plays[arm] += 1
        self._rounds += 1

    def state(self) -> State:
        """Return each arm's weighted and unweighted summed loss, and its number of plays."""
        return {
            "estimates": [-float(score) for score in self._scores],
            "losses": list(self._losses),
            "plays": list(self._plays),
        }

    def load(self, state: State) -> None:
        """Go on from `state`."""
        self._scores = scores_of(-estimate for estimate in state["estimates"])
        self._losses: list[float] = list(state["losses"])
        self._plays: list[int] = list(state["plays"])
        self._rounds: int = sum(self._plays)
