"""Tsallis-INF made scale-free and forgetful. It has no proven bound."""

import math
from collections.abc import Sequence

import numpy as np

from abob_core import Array, BanditContext, Decision, Feedback, Mask, State
from abob_tsallis.simplex import VECTOR_SIZE, draw, solve

_KEPT = 0.99
_CENTRING = 0.2
_RATE = 4.0
_LEAST_VARIATION = 0.02
_MOST_INFLATION = 1e3


class Drift:
    """Losses are centred on their running mean, and η = 4/√V, where V sums their squares.

    L and V shrink at each update. Instead of shrinking every L_i, new estimates are inflated.
    """

    _x: float
    _centre: float
    _variation: float
    _inflation: float

    def __init__(self, context: BanditContext) -> None:
        self._random = context.rng.random
        losses = [0.0] * context.arms
        self.load({"losses": losses, "x": 0.0, "centre": 0.5, "variation": 0.0, "inflation": 1.0})

    def choose(self, allowed: Mask | None) -> Decision:
        """Sample an arm."""
        weights, self._x = solve(self._losses, self._eta / self._inflation, self._x)
        return Decision(*draw(weights, allowed, self._random()))

    def adopt(self, arm: int) -> Decision:
        """Take a trial that it did not choose as a choice with probability 1."""
        _, self._x = solve(self._losses, self._eta / self._inflation, self._x)
        # Every round draws once, so that the choices of a seed stay the same.
        self._random()
        return Decision(arm, 1.0)

    def learn(self, decision: Decision, feedback: Feedback) -> None:
        """Add the importance-weighted, centred loss."""
        centred = 1 - feedback.reward - self._centre
        self._centre += _CENTRING * centred
        self._variation = _KEPT * self._variation + centred * centred
        self._eta = _RATE / math.sqrt(self._variation + _LEAST_VARIATION)
        self._inflation /= _KEPT
        # Unclipped, one lucky round of an unlikely arm would take all the probability.
        least = -1 / (self._eta * math.sqrt(decision.probability))
        self._losses[decision.arm] += self._inflation * max(centred / decision.probability, least)
        if self._inflation > _MOST_INFLATION:
            losses = [loss / self._inflation for loss in self._losses]
            x = self._x / self._inflation
            self.load({**self.state(), "losses": losses, "x": x, "inflation": 1.0})

    def regroup(self, origins: Sequence[int]) -> None:
        """Give each arm the loss estimate of the one that it comes from."""
        self.load({**self.state(), "losses": [float(self._losses[arm]) for arm in origins]})

    def state(self) -> State:
        """Return the inflated loss estimates, the solver's last root, and the running sums."""
        return {
            "losses": list(map(float, self._losses)),
            "x": self._x,
            "centre": self._centre,
            "variation": self._variation,
            "inflation": self._inflation,
        }

    def load(self, state: State) -> None:
        """Go on from `state`."""
        losses = list(state["losses"])
        self._losses: list[float] | Array = (
            losses if len(losses) < VECTOR_SIZE else np.array(losses)
        )
        self._x, self._centre = state["x"], state["centre"]
        self._variation, self._inflation = state["variation"], state["inflation"]
        self._eta = _RATE / math.sqrt(self._variation + _LEAST_VARIATION)
