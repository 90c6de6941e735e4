"""Tsallis-INF with both of its estimators.

Zimmert and Seldin, "Tsallis-INF: An Optimal Algorithm for Stochastic and Adversarial Bandits",
JMLR 2021.
"""

import math
from dataclasses import replace

import numpy as np

from abob_core import Array, BanditContext, Decision, Feedback, Mask, State
from abob_tsallis.simplex import VECTOR_SIZE, draw, solve


class Tsallis:
    """η = 2/√t, and the played arm adds loss / p. This form reproduces the ABoB paper."""

    _rate = 2.0
    _x: float

    def __init__(self, context: BanditContext) -> None:
        self._random = context.rng.random
        self.load({"losses": [0.0] * context.arms, "rounds": 0, "x": 0.0})

    def _eta(self) -> float:
        return self._rate / math.sqrt(self._rounds + 1)

    def choose(self, allowed: Mask | None) -> Decision:
        """Sample an arm."""
        weights, self._x = solve(self._losses, self._eta(), self._x)
        return Decision(*draw(weights, allowed, self._random()))

    def adopt(self, arm: int) -> Decision:
        """Take a trial that it did not choose as a choice with probability 1."""
        _, self._x = solve(self._losses, self._eta(), self._x)
        # Every round draws once, so that the choices of a seed stay the same.
        self._random()
        return Decision(arm, 1.0)

    def learn(self, decision: Decision, feedback: Feedback) -> None:
        """Add the importance-weighted loss."""
        self._losses[decision.arm] += (1 - feedback.reward) / decision.probability
        self._rounds += 1

    def state(self) -> State:
        """Return the summed loss estimates, the round count, and the solver's last root."""
        return {"losses": list(map(float, self._losses)), "rounds": self._rounds, "x": self._x}

    def load(self, state: State) -> None:
        """Go on from `state`."""
        losses = list(state["losses"])
        self._losses: list[float] | Array = (
            losses if len(losses) < VECTOR_SIZE else np.array(losses)
        )
        self._rounds: int = state["rounds"]
        self._x = state["x"]


class ReducedVariance(Tsallis):
    """η = 4/√t. Each arm adds B = ½ if p ≥ η², else 0, and the played arm (loss - B) / p too."""

    _rate = 4.0

    def choose(self, allowed: Mask | None) -> Decision:
        """Sample an arm, and note the arms whose B is ½."""
        eta = self._eta()
        weights, self._x = solve(self._losses, eta, self._x)
        arm, probability = draw(weights, allowed, self._random())
        least = eta * eta * weights[arm] / probability
        if allowed is None and isinstance(weights, list):
            likely = [i for i, weight in enumerate(weights) if weight >= least]
        else:
            above = np.asarray(weights) >= least
            likely = np.flatnonzero(above if allowed is None else above & allowed).tolist()
        return Decision(arm, probability, memo=likely)

    def adopt(self, arm: int) -> Decision:
        """Take a trial that it did not choose. No other arm had a chance, so their B is 0."""
        return replace(super().adopt(arm), memo=[arm] if self._eta() <= 1 else [])

    def learn(self, decision: Decision, feedback: Feedback) -> None:
        """Add the reduced-variance estimates."""
        losses, likely = self._losses, decision.memo
        if isinstance(losses, list):
            for arm in likely:
                losses[arm] += 0.5
        else:
            losses[likely] += 0.5
        offset = 0.5 if decision.arm in likely else 0.0
        losses[decision.arm] += (1 - feedback.reward - offset) / decision.probability
        self._rounds += 1
