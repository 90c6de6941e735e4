"""The `gp` bandit over a fixed list: which arm to measure next."""

import numpy as np

from abob_core import Array, BanditContext, Mask
from abob_gp.acquisition import challenger, sentinel
from abob_gp.follower import Follower
from abob_gp.model import Model

_HORIZON, _HORIZON_GROWTH = 80.0, 0.8
"""A gain is counted over so many rounds, and over more the longer a workload has lasted."""
_BUDGET, _BUDGET_GROWTH = 50.0, 15.0
"""New arms are rationed to √(50² + 15 t) in t rounds, so the search slows and never stops."""
_OPENING = 2
"""Measurements before the model is asked: it takes two to have a unit."""
_LONGEST_EXCURSION = 8
"""Repeats show the noise and any change, so a run of new arms is broken after this many."""


class Learner(Follower[Model]):
    """Plays the best arm known, unless another is worth a trial or something needs a check."""

    def __init__(self, context: BanditContext) -> None:
        super().__init__(context, Model(context.coordinates, context.columns))

    def recommend(self, allowed: Mask | None) -> int | None:
        """Name the allowed arm with the best prediction, of those measured under this workload."""
        values = np.where(self._model.visits > 0, self._values(allowed), -np.inf)
        return int(self._model.arms[values.argmax()]) if values.max() > -np.inf else None

    def _values(self, allowed: Mask | None) -> Array:
        model = self._model
        values = model.posterior.mean - self._failures.penalties(model.arms, model.now)
        return values if allowed is None else np.where(allowed[model.arms], values, -np.inf)

    def _pick(self, allowed: Mask | None) -> int:
        model, agenda, rng = self._model, self._agenda, self._context.rng
        if (check := self._check(allowed)) is not None:
            return check
        values = self._values(allowed)
        if model.now < _OPENING or values.max() == -np.inf:
            return self._opening(allowed)
        known = np.where(model.visits > 0, values, -np.inf)
        place = incumbent = int((known if known.max() > -np.inf else values).argmax())
        gaps = values - values[incumbent]
        age = model.age + sum(self._pending.values())
        if not agenda.resting(_LONGEST_EXCURSION):
            if agenda.explored**2 > _BUDGET**2 + _BUDGET_GROWTH * age:
                gaps[model.visits == 0] = -np.inf
            horizon = _HORIZON * (1 + age / 80) ** _HORIZON_GROWTH
            pending = model.places(self._pending)
            place = challenger(model, gaps, incumbent, horizon, pending, rng)
            agenda.calm = agenda.calm + 1 if place == incumbent else 0
        agenda.watch -= 1
        if agenda.watch <= 0 and model.visits[place] and not agenda.excursion:
            place, agenda.watch = sentinel(model, gaps, incumbent, rng)
        new = not model.visits[place] and place != incumbent
        agenda.explored += new
        agenda.excursion = agenda.excursion + 1 if new else 0
        return int(model.arms[place])

    def _opening(self, allowed: Mask | None) -> int:
        """With nothing to go on, take the baseline, and then any of the least busy arms."""
        busy = np.zeros(self._context.arms)
        busy[list(self._pending)] = list(self._pending.values())
        if self._context.baseline is not None and not self._agenda.asked:
            busy[self._context.baseline] = -1
        if allowed is not None:
            busy[~allowed] = np.inf
        return int(self._context.rng.choice(np.flatnonzero(busy == busy.min())))
