"""How alike two arms are: a joint part, an additive part, and each arm's own part."""

from collections.abc import Callable
from dataclasses import astuple, dataclass
from typing import Protocol, TypeAlias

import numpy as np

from abob_core import Array, Labels, Mask


@dataclass(frozen=True)
class Features:
    """Some arms, placed for the joint part (`points`) and for the additive part (`terms`)."""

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

    def joined(self, other: "Features") -> "Features":
        """Return these arms, and then the others."""
        return Features(*map(np.concatenate, zip(astuple(self), astuple(other), strict=True)))


class Layout(Protocol):
    """Places arms for the kernel. It divides what the knobs can do into effects, to be weighed."""

    knobs: Labels
    """Each effect's knob, numbered from 0."""
    ordered: Mask
    """Whether an effect follows its knob's order."""
    rough: Mask
    """Whether it is the second effect of a knob, which ignores the order."""
    point_effects: Labels
    term_effects: Labels
    """The effect of each column of `Features.points`, and of `Features.terms`."""

    def features(self, arms: Labels) -> Features:
        """Place these arms."""


def _squared_distances(left: Features, right: Features) -> Array:
    r: Array = (-2 * left.points) @ right.points.T
    r += left.norms[:, None]
    r += right.norms
    return np.maximum(r, 0, out=r)


def exponential(left: Features, right: Features) -> tuple[Array, Array]:
    """A `Shape`: exp(-r²/2). Over features that fill up like a ramp, r² is a sum of distances."""
    r = _squared_distances(left, right)
    r *= -0.5
    return np.exp(r, out=r), r


def matern(left: Features, right: Features) -> tuple[Array, Array]:
    """A `Shape`: the Matérn 3/2 correlation (1 + r) exp(-r)."""
    r = _squared_distances(left, right)
    np.sqrt(r, out=r)
    fall = np.exp(-r)
    r += 1
    r *= fall
    return r, fall


Shape: TypeAlias = Callable[[Features, Features], tuple[Array, Array]]
"""Returns the correlation of scaled arms, and -2 times its slope in their squared distance."""


@dataclass(frozen=True)
class Kernel:
    """The prior of the warped metric. All but `stretch` and `decay` are variances."""

    level: float
    """Of what all arms share within a segment."""
    joint: float
    """Of the joint part, in which knobs interact."""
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
    shape: Shape

    def scaled(self, features: Features) -> Features:
        """Weigh the arms' features, as the other methods need them."""
        points = features.points * np.sqrt(self.stretch)
        return Features.of(features.arms, points, features.terms * np.sqrt(self.additive))

    def between(self, left: Features, right: Features) -> Array:
        """Return the landscape's covariance of each arm on the left with each on the right."""
        covariance = self.shape(left, right)[0]
        covariance *= self.joint
        covariance += left.terms @ right.terms.T
        covariance[left.arms[:, None] == right.arms] += self.own
        return covariance

    def variance(self, features: Features) -> Array:
        """Return the landscape's variance at each arm."""
        additive: Array = np.einsum("ij,ij->i", features.terms, features.terms)
        return self.joint + self.own + additive
