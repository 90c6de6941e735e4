"""ABoB: a bandit over clusters, with a bandit inside each.

Algorithm 1 of Shabat, Avin, Mannor, Shteingart, Lotker and Yadgar, "Hierarchical Adversarial
Bandits for Online Configuration Optimization", KDD 2026.
"""

from collections.abc import Sequence

import numpy as np

from abob_core.plugin.learner_protocols import Adopts, Bandit, Decision, Feedback, TracksPending
from abob_core.space.datatypes import Labels, Mask, State


class Hierarchy:
    """A bandit made of bandits. A child may be a hierarchy in turn."""

    def __init__(
        self, parent: Bandit, children: Sequence[Bandit], members: Sequence[Labels]
    ) -> None:
        """Child `i` chooses among the arms `members[i]`, and is the parent's arm `i`."""
        self._parent = parent
        self._children = children
        self._members = members
        self._arms: list[list[int]] = [arms.tolist() for arms in members]
        self._order = np.concatenate(members)
        self._starts = np.cumsum([0, *map(len, members[:-1])])

    def choose(self, allowed: Mask | None) -> Decision:
        """Let the parent pick a cluster, and that cluster's child an arm."""
        if allowed is None:
            outer = self._parent.choose(None)
            inner = self._children[outer.arm].choose(None)
        else:
            outer = self._parent.choose(np.logical_or.reduceat(allowed[self._order], self._starts))
            inner = self._children[outer.arm].choose(allowed[self._members[outer.arm]])
        arm = self._arms[outer.arm][inner.arm]
        return Decision(arm, outer.probability * inner.probability, (outer, inner))

    def adopt(self, arm: int) -> Decision | None:
        """Tell both levels of an arm that they did not choose, if both can take it."""
        cluster = next(number for number, arms in enumerate(self._arms) if arm in arms)
        parent, child = self._parent, self._children[cluster]
        if not (isinstance(parent, Adopts) and isinstance(child, Adopts)):
            return None
        outer, inner = parent.adopt(cluster), child.adopt(self._arms[cluster].index(arm))
        if outer and inner:
            return Decision(arm, 1.0, (outer, inner))
        for bandit, own in ((parent, outer), (child, inner)):
            if own and isinstance(bandit, TracksPending):
                bandit.abandon(own)
        return None

    def learn(self, decision: Decision, feedback: Feedback) -> None:
        """Give both levels the same feedback. Each weighs it by its own probability alone."""
        outer, inner = decision.inner
        self._children[outer.arm].learn(inner, feedback)
        self._parent.learn(outer, feedback)

    def abandon(self, decision: Decision) -> None:
        """Tell the levels that keep count that no feedback will come."""
        outer, inner = decision.inner
        for bandit, own in ((self._children[outer.arm], inner), (self._parent, outer)):
            if isinstance(bandit, TracksPending):
                bandit.abandon(own)

    def state(self) -> State:
        """Return the states of both levels."""
        return {"parent": self._parent.state(), "children": [c.state() for c in self._children]}

    def load(self, state: State) -> None:
        """Load the states of both levels."""
        self._parent.load(state["parent"])
        for child, own in zip(self._children, state["children"], strict=True):
            child.load(own)
