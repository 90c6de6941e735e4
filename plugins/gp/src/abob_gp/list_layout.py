"""How the model sees the arms of a fixed list, and what it expects of them."""

import numpy as np

from abob_core import Array, Labels
from abob_gp.fitting import Beliefs
from abob_gp.kernel import Features, matern

LIST_BELIEFS = Beliefs(
    matern, level=9.0, joint=0.4, own=0.045, stretch=6.0, additive=10.0, sd_additive=0.6
)
"""A list's arms lie far apart, so most of what can be learnt from them is additive. A
segment's level may be three units off, so its own cells decide it."""
_ROUGH_LEVELS = 24
"""With more values than this, too few arms share one for its own effect to be learnt."""
_WAVES = 4
"""The cosines in a knob's additive effect: enough for a peak, a plateau or a cliff."""


class ListLayout:
    """The `Layout` of a fixed list.

    Every knob that varies has one effect. An ordered knob with a few values has a second, rough
    one that ignores their order, as when only powers of two are fast.
    """

    def __init__(self, coordinates: Array, columns: tuple[int, ...]) -> None:
        self._coordinates = coordinates
        self._effects: list[tuple[Labels, Array | None, int]] = []
        knobs, rough = [], []
        varies = np.ptp(coordinates, axis=0) > 0
        for knob in sorted(set(columns)):
            own = np.flatnonzero((np.array(columns) == knob) & varies)
            if not len(own):
                continue
            levels = np.unique(coordinates[:, own[0]])
            ordered = len(own) == 1 and len(levels) > 2
            self._effects.append((own, None, min(_WAVES, len(levels) - 1) if ordered else 0))
            knobs.append(knob)
            rough.append(False)
            if ordered and len(levels) <= _ROUGH_LEVELS:
                self._effects.append((own, levels, 0))
                knobs.append(knob)
                rough.append(True)
        self.knobs = np.unique(np.array(knobs, dtype=np.intp), return_inverse=True)[1]
        self.rough = np.array(rough, dtype=bool)
        self.ordered = np.array([waves > 0 for _, _, waves in self._effects], dtype=bool)
        blocks = self._blocks(np.zeros(1, dtype=np.intp))
        effects = np.arange(len(blocks))
        self.point_effects = np.repeat(effects, [points.shape[1] for points, _ in blocks])
        self.term_effects = np.repeat(effects, [terms.shape[1] for _, terms in blocks])

    def features(self, arms: Labels) -> Features:
        """Place these arms."""
        nothing = np.zeros((len(arms), 0))
        points, terms = zip((nothing, nothing), *self._blocks(arms), strict=True)
        return Features.of(arms, np.hstack(points), np.hstack(terms))

    def _blocks(self, arms: Labels) -> list[tuple[Array, Array]]:
        rows = self._coordinates[arms]
        blocks = []
        for columns, levels, waves in self._effects:
            points = rows[:, columns] - 0.5 / len(columns)
            terms = points
            if levels is not None:
                points = terms = (rows[:, columns] == levels) * np.sqrt(0.5)
            elif waves:
                orders = np.arange(1, waves + 1)
                terms = np.cos(np.pi * rows[:, columns] * orders) / orders * 0.6
            blocks.append((points, terms))
        return blocks
