"""The arms of a run that grows, and the rules that a new one must meet."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from abob_core.errors import AbobError
from abob_core.learn.bandits.builder import BanditBuilder
from abob_core.learn.bandits.clusters import with_new_arm
from abob_core.learn.bandits.growing_hierarchy import GrowingHierarchy
from abob_core.learn.step_limits import StepLimits
from abob_core.plugin.learner_protocols import Bandit
from abob_core.space.datatypes import Labels
from abob_core.space.knobs import Choice, Knob
from abob_core.space.rules import Rules
from abob_core.space.space import MAX_ARMS, GrowingSpace
from abob_core.space.values import Config, Value, identity, is_number, plain_value


class GrowingDomain:
    """The `Domain` that a bandit is given."""

    def __init__(
        self, space: GrowingSpace, clusters: Labels, baseline: Config | None, builder: BanditBuilder
    ) -> None:
        self.space = space
        self.clusters = clusters
        self.open = False
        self.remaining: int | None = None
        self.rules: Rules | None = None
        self.limits: StepLimits | None = None
        self.accepts: Callable[[Config], bool] | None = None
        """While a log is replayed, it admits only the arms that the log holds."""
        self.boots: tuple[Sequence[str], Sequence[Value] | None, Collection[Any]] = (), None, ()
        """The knobs that need a restart, any values that they must keep, and those that failed."""
        self._listed: dict[str, dict[Any, Value]] = {}
        """By knob, the values that are taken as they are."""
        for knob in space.knobs:
            values = [*(knob.values if isinstance(knob, Choice) else knob.special)]
            values += [baseline[knob.name]] if baseline else []
            self._listed[knob.name] = {identity(value): value for value in values}
        self._builder = builder
        self._hierarchies: list[GrowingHierarchy] = []
        self.baseline = None if baseline is None else self.adopt(baseline)

    @property
    def max_changes(self) -> int | None:
        """See `Domain`."""
        return self.limits.max_changes if self.limits else None

    @property
    def max_step(self) -> float | None:
        """See `Domain`."""
        return self.limits.max_step if self.limits else None

    @property
    def constrained(self) -> bool:
        """See `Domain`."""
        return bool(self.space.where or self.rules or any(self.boots[1:]))

    def fit(self, config: Mapping[str, Any]) -> Config | None:
        """See `Domain`."""
        fitted: Config | None = {k.name: self._value(k, config) for k in self.space.knobs}
        names, kept, failed = self.boots
        if fitted and kept:
            fitted |= dict(zip(names, kept, strict=True))
        if fitted and self.rules:
            fitted = self.rules.conform(fitted)
        if fitted and names:
            boot = tuple(fitted[name] for name in names)
            fitted = None if boot in failed or boot != (kept or boot) else fitted
        if not fitted or (self.limits and not self.limits.allows(fitted)):
            return None
        return fitted if self.space.where is None or self.space.where(dict(fitted)) else None

    def add(self, config: Mapping[str, Any]) -> int | None:
        """See `Domain`."""
        if (fitted := self.fit(config)) is None:
            return None
        if (arm := self.space.find(fitted)) is not None:
            return arm
        room = self.open and len(self.space) < MAX_ARMS
        return self.adopt(fitted) if room and (not self.accepts or self.accepts(fitted)) else None

    def adopt(self, config: Config) -> int:
        """Return the arm of a configuration, making one whatever the rules say."""
        if (arm := self.space.find(config)) is not None:
            return arm
        arm = self.space.append(config)
        self.clusters, nearest = with_new_arm(self.clusters, self.space.coordinates)
        for hierarchy in self._hierarchies:
            hierarchy.take_in(self.clusters, nearest)
        return arm

    def hierarchy(self, parent: str, child: str) -> Bandit:
        """See `Domain`."""
        self._hierarchies.append(GrowingHierarchy(parent, child, self.clusters, self._bandit))
        return self._hierarchies[-1]

    def _bandit(self, name: str, groups: list[Labels]) -> Bandit:
        centres = np.array([self.space.coordinates[arms].mean(axis=0) for arms in groups])
        return replace(self._builder, coordinates=centres, levels=(), baseline=None).bandit(name)

    def _value(self, knob: Knob, config: Mapping[str, Any]) -> Value:
        if knob.name not in config:
            raise AbobError(f"it proposed no value for {knob.name}")
        value: Any = plain_value(knob.name, config[knob.name])
        if (own := self._listed[knob.name].get(identity(value))) is not None:
            return own
        if isinstance(knob, Choice) or not is_number(value):
            raise AbobError(f"it proposed {value!r} for {knob.name}, which has no such value")
        return knob.rounded(value)
