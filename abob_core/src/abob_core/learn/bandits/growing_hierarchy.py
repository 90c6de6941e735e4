"""ABoB over arms that grow: its clusters adapt to where the search goes."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from abob_core.errors import AbobError
from abob_core.learn.bandits.clusters import groups
from abob_core.learn.bandits.hierarchy import Hierarchy
from abob_core.plugin.learner_protocols import Bandit, Decision, Feedback, Regroups
from abob_core.space.datatypes import Labels, Mask, State


class GrowingHierarchy:
    """One level of clusters, whose bandits keep what they have learnt as the clusters change.

    `build(name, members)` makes a bandit over groups of arms, each of which is one of its own arms.
    """

    def __init__(
        self, parent: str, child: str, labels: Labels, build: Callable[[str, list[Labels]], Bandit]
    ) -> None:
        self._build, self._child_name = build, child
        self._parent = self._bandit(parent, groups(labels))
        self._children = [self._child(arms) for arms in groups(labels)]
        self._join(labels)

    def _child(self, arms: Labels) -> Regroups:
        return self._bandit(self._child_name, list(arms[:, None]))

    def _bandit(self, name: str, members: list[Labels]) -> Regroups:
        if not isinstance(bandit := self._build(name, members), Regroups):
            raise AbobError(f"the bandit {name!r} cannot take new arms; it needs regroup()")
        return bandit

    def _join(self, labels: Labels) -> None:
        self._labels, self._members = labels, groups(labels)
        self._hierarchy = Hierarchy(self._parent, self._children, self._members)

    def take_in(self, labels: Labels, nearest: int) -> None:
        """Add the last arm of `labels` as a copy of `nearest`. A new label splits their cluster."""
        cluster = int(self._labels[nearest])
        before, child = self._members[cluster], self._children[cluster]
        arms = np.append(before, len(labels) - 1)
        origins = np.append(np.arange(len(before)), before.searchsorted(nearest))
        stays = labels[arms] == cluster
        if not stays.all():
            twin = self._child(before)
            twin.load(child.state())
            twin.regroup(origins[~stays].tolist())
            self._parent.regroup([*range(len(self._children)), cluster])
            self._children.append(twin)
        child.regroup(origins[stays].tolist())
        self._join(labels)

    def choose(self, allowed: Mask | None) -> Decision:
        """Let the parent pick a cluster, and that cluster's child an arm."""
        return self._hierarchy.choose(allowed)

    def learn(self, decision: Decision, feedback: Feedback) -> None:
        """Teach the cluster that holds the arm now."""
        self._hierarchy.learn(self._current(decision), feedback)

    def abandon(self, decision: Decision) -> None:
        """Tell the levels that keep count that no feedback will come."""
        self._hierarchy.abandon(self._current(decision))

    def _current(self, decision: Decision) -> Decision:
        (outer, inner), cluster = decision.inner, int(self._labels[decision.arm])
        place = int(self._members[cluster].searchsorted(decision.arm))
        return replace(decision, inner=(replace(outer, arm=cluster), replace(inner, arm=place)))

    def state(self) -> State:
        """Return the states of both levels."""
        return self._hierarchy.state()

    def load(self, state: State) -> None:
        """Load the states of both levels."""
        self._hierarchy.load(state)
