"""Rules between knobs: constraints, and knobs that count only under a condition."""

import itertools
import json
from collections.abc import Mapping, Sequence
from typing import Any

from abob_core.errors import AbobError, naming
from abob_core.space.expressions import Condition, Parser
from abob_core.space.sampling import samples
from abob_core.space.space import DEFAULT_ARMS, EmptySpace, Space
from abob_core.space.values import Config


class Rules:
    """A job's `constraints` and `only_if`, read for these knobs.

    `settings` are the system's values at the start. They may name more knobs than are tuned.
    """

    def __init__(
        self,
        constraints: Sequence[str],
        only_if: Sequence[str],
        names: Sequence[str],
        settings: Mapping[str, Any],
    ) -> None:
        self._settings = dict(settings)
        self._constraints: dict[str, Condition] = {}
        self._only_if: dict[str, tuple[list[str], Condition]] = {}
        known = {*names, *settings}
        for text in constraints:
            label = _label("constraint", text)
            with naming(f"{label}:"):
                self._constraints[label] = Parser(text, known).condition()
        for text in only_if:
            label = _label("only-if rule", text)
            with naming(f"{label}:"):
                parser = Parser(text, known)
                knobs = parser.names()
                if untuned := [name for name in knobs if name not in names]:
                    raise AbobError(f"{untuned[0]} is not tuned")
                self._only_if[label] = knobs, parser.condition()
                if not settings:
                    raise AbobError("there is no baseline to keep the knob at; give one")

    def __bool__(self) -> bool:
        return bool(self._constraints or self._only_if)

    def conform(self, config: Config) -> Config | None:
        """Put inactive knobs at their baseline. Return None if a constraint is then broken."""
        config = self._deactivated(config)
        return None if self.broken(config) else config

    def broken(self, config: Config) -> str | None:
        """Name a constraint that `config` breaks."""
        values = self._settings | config
        rules = self._constraints.items()
        return next((label for label, rule in rules if not _holds(label, rule, values)), None)

    def _deactivated(self, config: Config) -> Config:
        values = self._settings | config
        # Putting one knob back may make another's condition false.
        while inactive := {
            name: self._settings[name]
            for label, (names, rule) in self._only_if.items()
            if not _holds(label, rule, values)
            for name in names
            if values[name] != self._settings[name]
        }:
            values |= inactive
        return {name: values[name] for name in config}

    def restrict(self, space: Space) -> Space:
        """Cover the part of a space that the rules leave, with as many arms. A list stays as it is.

        Where that part is too small to be hit, the space stays too: a search may still reach it.
        """
        if space.arms is None:
            return space

        def allowed(config: Config) -> bool:
            own = self.conform(config)
            return own is not None and (space.where is None or space.where(own))

        try:
            covered = Space(space.knobs, space.arms, allowed)
        except EmptySpace:
            return space
        rows = dict.fromkeys(json.dumps([*self._deactivated(c).values()]) for c in covered)
        restricted = Space.from_state({**space.state(), "rows": list(map(json.loads, rows))})
        restricted.where = space.where
        return restricted

    def check(self, space: Space) -> None:
        """Fail if no configuration is found for a rule, or for all the constraints together."""
        if not self:
            return
        conditions = {label: rule for label, (_, rule) in self._only_if.items()}
        unmet, together = {**self._constraints, **conditions}, False
        start = [{name: self._settings[name] for name in space.names}] if self._settings else []
        # What is wrong with a rule's types shows only for some values.
        for config in itertools.islice(space, DEFAULT_ARMS):
            self.conform(config)
        more = () if space.arms is None else samples(space.knobs)
        drawn = (dict(zip(space.names, row, strict=True)) for row in more)
        for config in itertools.chain(start, space, drawn):
            values = self._settings | config
            unmet = {text: rule for text, rule in unmet.items() if not _holds(text, rule, values)}
            together = together or self.conform(config) is not None
            if together and not unmet:
                return
        what = next(iter(unmet), "all the constraints together")
        raise AbobError(f"no configuration was found that satisfies {what}; check the ranges")


def _label(kind: str, text: str) -> str:
    return f"the {kind} {text if len(text) <= 80 else text[:77] + '...'!r}"


def _holds(label: str, rule: Condition, values: Mapping[str, Any]) -> bool:
    try:
        return rule(values)
    except AbobError as error:
        raise AbobError(f"{label}: {error}") from None
