"""ABoB: a bandit over clusters, with a bandit inside each.

Algorithm 1 of Shabat, Avin, Mannor, Shteingart, Lotker and Yadgar, "Hierarchical Adversarial
Bandits for Online Configuration Optimization", KDD 2026.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from abob_core.errors import AbobError
from abob_core.learn.bandits.clusters import groups
from abob_core.plugin import learner_protocols as protocols
from abob_core.plugin.learner_protocols import Bandit, Decision, Feedback, Regroups
from abob_core.space.values import Labels, Mask, State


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
        cluster, place = self._locate(arm)
        parent, child = self._parent, self._children[cluster]
        if not (isinstance(parent, protocols.Adopts) and isinstance(child, protocols.Adopts)):
            return None
        outer, inner = parent.adopt(cluster), child.adopt(place)
        if outer and inner:
            return Decision(arm, 1.0, (outer, inner))
        for bandit, own in ((parent, outer), (child, inner)):
            if own and isinstance(bandit, protocols.TracksPending):
                bandit.abandon(own)
        return None

    def learn(self, decision: Decision, feedback: Feedback) -> None:
        """Give both levels the same feedback. Each weighs it by its own probability alone."""
        outer, inner = self._levels(decision)
        self._children[outer.arm].learn(inner, feedback)
        self._parent.learn(outer, feedback)

    def abandon(self, decision: Decision) -> None:
        """Tell the levels that keep count that no feedback will come."""
        outer, inner = self._levels(decision)
        for bandit, own in ((self._children[outer.arm], inner), (self._parent, outer)):
            if isinstance(bandit, protocols.TracksPending):
                bandit.abandon(own)

    def _levels(self, decision: Decision) -> Sequence[Decision]:
        return decision.inner

    def _locate(self, arm: int) -> tuple[int, int]:
        """Return an arm's cluster, and its place in that."""
        return next((n, arms.index(arm)) for n, arms in enumerate(self._arms) if arm in arms)

    def state(self) -> State:
        """Return the states of both levels."""
        return {"parent": self._parent.state(), "children": [c.state() for c in self._children]}

    def load(self, state: State) -> None:
        """Load the states of both levels."""
        self._parent.load(state["parent"])
        for child, own in zip(self._children, state["children"], strict=True):
            child.load(own)


class GrowingHierarchy(Hierarchy):
    """One level of clusters, whose bandits keep what they have learnt as the clusters change.

    `build(name, members)` makes a bandit over groups of arms, each of which is one of its own arms.
    """

    _parent: Regroups
    _children: list[Regroups]

    def __init__(
        self, parent: str, child: str, labels: Labels, build: Callable[[str, list[Labels]], Bandit]
    ) -> None:
        self._build, self._child_name, members = build, child, groups(labels)
        super().__init__(self._bandit(parent, members), list(map(self._child, members)), members)

    def _child(self, arms: Labels) -> Regroups:
        return self._bandit(self._child_name, list(arms[:, None]))

    def _bandit(self, name: str, members: list[Labels]) -> Regroups:
        if not isinstance(bandit := self._build(name, members), Regroups):
            raise AbobError(f"the bandit {name!r} cannot take new arms; it needs regroup()")
        return bandit

    def take_in(self, labels: Labels, nearest: int) -> None:
        """Add the last arm of `labels` as a copy of `nearest`. A new label splits their cluster."""
        cluster, place = self._locate(nearest)
        before, child = self._members[cluster], self._children[cluster]
        origins = np.append(np.arange(len(before)), place)
        stays = labels[np.append(before, len(labels) - 1)] == cluster
        if not stays.all():
            twin = self._child(before)
            twin.load(child.state())
            twin.regroup(origins[~stays].tolist())
            self._parent.regroup([*range(len(self._children)), cluster])
            self._children.append(twin)
        child.regroup(origins[stays].tolist())
        super().__init__(self._parent, self._children, groups(labels))

    def _levels(self, decision: Decision) -> tuple[Decision, Decision]:
        """Point a decision at the cluster that holds its arm now."""
        (outer, inner), (cluster, place) = decision.inner, self._locate(decision.arm)
        return replace(outer, arm=cluster), replace(inner, arm=place)
