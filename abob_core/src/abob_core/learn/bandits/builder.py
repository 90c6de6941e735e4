"""Builds bandits and hierarchies from their names."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from abob_core.learn.bandits.clusters import groups
from abob_core.learn.bandits.hierarchy import Hierarchy
from abob_core.plugin.descriptors import BanditPlugin
from abob_core.plugin.learner_protocols import Bandit, BanditContext, Direction
from abob_core.plugin.options import instantiate
from abob_core.plugin.registry import Registry
from abob_core.space.values import Array, Labels

_PREFERRED = ("auto", "tsallis")


def resolve_algo(
    algo: str | None, parent: str | None, child: str | None, registry: Registry
) -> tuple[str | None, str]:
    """Return the parent's and the child's names. With no parent, the child has all the arms."""
    installed = registry.names(BanditPlugin)
    for name in (algo, parent, child):
        if name is not None:
            registry.get(BanditPlugin, name)
    if parent is None and child is None:
        default = next((own for own in (*_PREFERRED, *installed) if own in installed), "auto")
        algo = algo or default
        return (None if registry.get(BanditPlugin, algo).standalone else algo), algo
    if algo is None or registry.get(BanditPlugin, algo).standalone:
        algo = "tsallis" if "tsallis" in installed else parent or child
    return parent or algo, child or str(algo)


@dataclass(frozen=True, kw_only=True)
class BanditBuilder:
    """Some arms, and all that is needed to build a bandit over them."""

    coordinates: Array
    levels: Sequence[Labels]
    baseline: int | None
    horizon: int | None
    columns: tuple[int, ...]
    direction: Direction
    rng: np.random.Generator
    registry: Registry
    options: Mapping[str, Mapping[str, Any]]
    report: Callable[[str, Mapping[str, Any]], None]
    plugins: dict[str, tuple[BanditPlugin, Any]] = field(default_factory=dict)
    """Descriptors and their options, looked up once for all the clusters."""

    def bandit(self, name: str) -> Bandit:
        """Build one bandit over the arms."""
        if name not in self.plugins:
            plugin = self.registry.get(BanditPlugin, name)
            options = instantiate(plugin.options, name, self.options.get(name, {}))
            self.plugins[name] = plugin, options
        plugin, options = self.plugins[name]
        return plugin.factory(self.context(options))

    def context(self, options: Any) -> BanditContext:
        """Return what a factory is given."""
        self.coordinates.flags.writeable = False
        return BanditContext(
            coordinates=self.coordinates,
            columns=self.columns,
            rng=self.rng,
            options=options,
            direction=self.direction,
            horizon=self.horizon,
            baseline=self.baseline,
            report=self.report,
            bandit=self.bandit,
            hierarchy=self.hierarchy,
        )

    def hierarchy(self, parent: str, child: str) -> Bandit:
        """Build ABoB. One cluster is the flat child, and one arm to a cluster the flat parent."""
        if not self.levels:
            return self.bandit(child)
        members = groups(self.levels[0])
        if len(members) == 1:
            return replace(self, levels=self.levels[1:]).hierarchy(parent, child)
        if len(members) == len(self.coordinates):
            return replace(self, levels=()).bandit(parent)
        horizon = self.horizon and max(1, self.horizon // len(members))
        parts = [self._within(arms, horizon) for arms in members]
        clusters = replace(
            self,
            coordinates=np.array([part.coordinates.mean(axis=0) for part in parts]),
            levels=(),
            baseline=next((i for i, part in enumerate(parts) if part.baseline is not None), None),
        )
        children = [part.hierarchy(parent, child) for part in parts]
        return Hierarchy(clusters.bandit(parent), children, members)

    def _within(self, arms: Labels, horizon: int | None) -> "BanditBuilder":
        places = np.flatnonzero(arms == self.baseline)
        return replace(
            self,
            coordinates=self.coordinates[arms],
            levels=[labels[arms] for labels in self.levels[1:]],
            baseline=int(places[0]) if len(places) else None,
            horizon=horizon,
        )
