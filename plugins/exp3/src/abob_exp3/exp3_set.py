"""EXP3-SET, with the played arm's loss standing in for its neighbours'.

Alon, Cesa-Bianchi, Gentile, Mannor, Mansour and Shamir, "Nonstochastic Multi-Armed Bandits with
Graph-Structured Feedback", SIAM Journal on Computing 2017.
"""

import math
import sys
from dataclasses import dataclass

import numpy as np

from abob_core import BanditContext, Decision, Feedback, Mask, State, option
from abob_exp3.graph import adjacency
from abob_exp3.weights import distribution, pick

_DENSE = 128
"""Up to this many arms, a dense matrix multiplies faster."""


@dataclass(frozen=True)
class SetOptions:
    """The `[exp3-set]` table."""

    epsilon: float | None = option(
        None,
        minimum=0,
        help="Arms this near in the unit cube share their losses. Default: the median distance "
        "to the nearest arm, up to 0.1.",
    )


class Exp3Set:
    """p_i ∝ exp(-η L_i). The played arm and its neighbours each add loss / q_i to L.

    q_i sums the probabilities of the arms that reveal i. η = √(ln k / ΣQ), where each round adds
    Q = Σ p_i / q_i.
    """

    def __init__(self, context: BanditContext) -> None:
        self._random = context.rng.random
        self._log_arms = math.log(context.arms)
        graph = adjacency(context.coordinates, context.options.epsilon)
        self._neighbours = np.split(graph.indices.astype(np.intp), graph.indptr[1:-1])
        self._graph = graph.toarray() if context.arms <= _DENSE else graph
        self.load({"losses": [0.0] * context.arms, "q": 0.0})

    def choose(self, allowed: Mask | None) -> Decision:
        """Sample an arm, and note Q and the q_i of the arms that it reveals."""
        eta = math.sqrt(self._log_arms / self._q) if self._q else 0.0
        p = distribution(self._losses, -eta, allowed)
        q = self._graph.dot(p)
        # Where q_i is 0, so is p_i.
        q += sys.float_info.min
        arm = pick(p, self._random())
        memo = [float(p.dot(1 / q)), q[self._neighbours[arm]].tolist()]
        return Decision(arm, float(p[arm]), memo=memo)

    def adopt(self, arm: int) -> Decision:
        """Take a trial that it did not choose as a choice with probability 1."""
        # Every round draws once, so that the choices of a seed stay the same.
        self._random()
        return Decision(arm, 1.0, memo=[1.0, [1.0] * len(self._neighbours[arm])])

    def learn(self, decision: Decision, feedback: Feedback) -> None:
        """Add the estimates of the arms that were revealed."""
        summed, revealed = decision.memo
        self._losses[self._neighbours[decision.arm]] += np.divide(1 - feedback.reward, revealed)
        self._q += summed

    def state(self) -> State:
        """Return the summed loss estimates, and ΣQ."""
        return {"losses": self._losses.tolist(), "q": self._q}

    def load(self, state: State) -> None:
        """Go on from `state`."""
        self._losses = np.array(state["losses"], dtype=float)
        self._q: float = state["q"]
