"""How alike two arms are: a Matérn 3/2 part, an additive part, and each arm's own part."""

from dataclasses import dataclass

import numpy as np

from abob_core import Array, Labels

_ROUGH_LEVELS = 24
_WAVES = 4


@dataclass(frozen=True)
class Features:
    """Some arms, placed for the Matérn part (`points`) and for the additive part (`terms`)."""

    arms: Labels
    points: Array
    terms: Array
    norms: Array

    @classmethod
    def of(cls, arms: Labels, points: Array, terms: Array) -> "Features":
        """Add the points' squared norms."""
        return cls(arms, points, terms, np.einsum("ij,ij->i", points, points))

    def __getitem__(self, rows: Labels | slice) -> "Features":
        return Features(self.arms[rows], self.points[rows], self.terms[rows], self.norms[rows])


class Layout:
    """Divides what the knobs can do into effects, each with a weight to learn.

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


def matern(left: Features, right: Features) -> tuple[Array, Array]:
    """Return the Matérn 3/2 correlation (1 + r) exp(-r) of scaled arms, and exp(-r)."""
    r = (-2 * left.points) @ right.points.T
    r += left.norms[:, None]
    r += right.norms
    np.sqrt(np.maximum(r, 0, out=r), out=r)
    fall = np.exp(-r)
    r += 1
    r *= fall
    return r, fall


@dataclass(frozen=True)
class Kernel:
    """The prior of the warped metric. All but `stretch` and `decay` are variances."""

    level: float
    """Of what all arms share within a segment."""
    joint: float
    """Of the Matérn part, in which knobs interact."""
    own: float
    """Of what an arm shares with no other."""
    walk: float
    """That the level gains in a round."""
    decay: float
    """The rate, per round, at which the landscape loses its likeness to itself."""
    stretch: Array
    """What each column of `Features.points` weighs in the squared distance."""
    additive: Array
    """Of each column of `Features.terms`."""

    def scaled(self, features: Features) -> Features:
        """Weigh the arms' features, as the other methods need them."""
        points = features.points * np.sqrt(self.stretch)
        return Features.of(features.arms, points, features.terms * np.sqrt(self.additive))

    def between(self, left: Features, right: Features) -> Array:
        """Return the landscape's covariance of each arm on the left with each on the right."""
        covariance = matern(left, right)[0]
        covariance *= self.joint
        covariance += left.terms @ right.terms.T
        covariance[left.arms[:, None] == right.arms] += self.own
        return covariance

    def variance(self, features: Features) -> Array:
        """Return the landscape's variance at each arm."""
        additive: Array = np.einsum("ij,ij->i", features.terms, features.terms)
        return self.joint + self.own + additive
