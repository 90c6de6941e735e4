"""The applier: knobs on one side, and whole keys on the other."""

import contextlib
import logging
import os
import shlex
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from abob_core import AbobError, Config, Knob, Refused, SystemContext, Target, option
from abob_sysctl import quirks
from abob_sysctl.keys import Name, path_of
from abob_sysctl.ranges import checked_knob
from abob_sysctl.tree import PROC_SYS, Tree


@dataclass(frozen=True)
class SysctlOptions:
    """The `[sysctl]` table."""

    root: Path = option(PROC_SYS, metavar="DIR", help="The folder that holds the keys.")


class Sysctl:
    """Sets the keys that the user named. Building it reads no value, so any state will do."""

    def __init__(self, context: SystemContext) -> None:
        self._tree = Tree(context.options.root)
        self._knobs = context.knobs
        names: dict[str, Name] = {}
        for name in map(Name.parse, context.knobs):
            first = names.setdefault(name.key, name)
            if first.spelling != name.spelling:
                raise AbobError(
                    f"{first.spelling} and {name.spelling} are one key; spell it one way"
                )
            if (first.field is None) != (name.field is None):
                raise AbobError(f"tune {name.spelling} either whole or by its fields, not both")
        quirks.check_tunable(list(names))
        reach = {key: self._reach(key) for key in names}
        reach |= {other: self._reach(other) for others in reach.values() for other in others}
        # A key is written before those that it resets, all of which reach fewer than it does.
        self._keys = sorted(reach, key=lambda key: -len(reach[key]))
        self._names = [names[key] for key in self._keys if key in names]
        self._dependants: dict[str, Any] = {key: None for key in reach if key not in names}
        """The last known value of each key that is saved only because a knob resets it."""

    def knobs(self) -> Sequence[Knob]:
        """Return the user's knobs, checked."""
        return [checked_knob(self._tree, label, knob) for label, knob in self._knobs.items()]

    def prepare(self) -> None:
        """Check that every key can be written, and warn of those that act in part or for good."""
        for name in self._names:
            self._tree.check_setting(name.key)
            self._tree.check_permission(name.key)
        for label in self._knobs:
            if caveat := quirks.caveat(Name.parse(label)):
                logging.getLogger("abob").warning("%s %s", label, caveat)

    def read(self) -> Config:
        """Return the knobs, and the other fields of a vector that is tuned by field."""
        config: Config = {}
        for name in self._names:
            value = self._tree.read(name.key)
            if name.field is None:
                config[name.spelling] = value
            else:
                for index, field in enumerate(str(value).split()):
                    config[f"{name.spelling}[{index}]"] = int(field)
        return config

    def apply(self, config: Config) -> None:
        """Write each key whose value differs."""
        refused = []
        for name in self._names:
            value = self._whole(name, config)
            try:
                self._write(name.key, value)
            except Refused:
                refused.append((name.key, value))
        # One key may bound another, as a high threshold does a low one.
        for key, value in refused:
            self._write(key, value)

    def snapshot(self) -> dict[str, Any]:
        """Return whole keys and their dependants. A tuned key that has gone is None."""
        saved: dict[str, Any] = {}
        for key in dict.fromkeys([*self._keys, *self._dependants]):
            pair = quirks.pair_of(key)
            saved[pair or key] = (
                list(map(self._look, quirks.PAIRS[pair])) if pair else self._look(key)
            )
        # An interface that goes, as a container's does, takes nothing with it that is owed.
        self._dependants = {
            key: last if saved[key] is None else saved[key]
            for key, last in self._dependants.items()
        }
        return saved | self._dependants

    def restore(self, name: str, saved: Any) -> None:
        """Put back a key, or a pair."""
        if name in quirks.PAIRS:
            # The one that was in force goes first. That zeroes the other, which may refuse a 0.
            pair = list(zip(quirks.PAIRS[name], saved, strict=True))
            (name, saved), (other, unused) = pair if saved[0] else reversed(pair)
            self.restore(name, saved)
            if unused is not None:
                self._tree.write(other, unused)
        elif saved is None:
            return
        elif self._tree.exists(name) or any(name == knob.key for knob in self._names):
            self._write(name, saved)
        else:
            self._dependants[name] = saved

    def target(self, name: str) -> Target:
        """Name the kernel, wherever it is mounted, or else the stand-in folder."""
        if not self._tree.is_kernel:
            return Target({"root": str(self._tree.root)}, namespaced=False)
        place = {"root": str(PROC_SYS)}
        if kind := quirks.namespace_kind(name):
            with contextlib.suppress(OSError):
                place["namespace"] = os.readlink(f"/proc/thread-self/ns/{kind}")
        return Target(place, namespaced=name.startswith("net."))

    def _reach(self, key: str) -> list[str]:
        found = (self._tree.settings(pattern) for pattern in quirks.dependants(key))
        return [other for others in found for other in others if other != key]

    def _look(self, key: str) -> int | str | None:
        return self._tree.read(key) if self._tree.exists(key) else None

    def _whole(self, name: Name, config: Config) -> int | str:
        if name.field is None:
            return _text(config[name.spelling])
        fields = enumerate(str(self._tree.read(name.key)).split())
        return " ".join(_text(config.get(f"{name.spelling}[{i}]", now)) for i, now in fields)

    def _write(self, key: str, value: int | str) -> None:
        if (pair := quirks.pair_of(key)) and str(value) == "0":
            amount, ratio = quirks.PAIRS[pair]
            # A ratio takes over from its amount only when it changes, and it already reads 0.
            if key == ratio and self._look(ratio) == 0 and self._look(amount):
                self._tree.write(ratio, 1)
        self._tree.write(key, value)


def _text(value: Any) -> str:
    return str(int(value) if isinstance(value, bool) else value)


def install(config: Config, options: SysctlOptions, only: Collection[str] | None = None) -> str:
    """Return a shell command that sets these whole keys, or `only` some, until the next boot."""
    values = {key: _text(value) for key, value in config.items() if key in (only or config)}
    if options.root == PROC_SYS:
        return shlex.join(["sysctl", "-w", *(f"{key}={value}" for key, value in values.items())])
    files = {str(options.root / path_of(Name.parse(key).key)): values[key] for key in values}
    return " && ".join(
        f"printf '%s\\n' {shlex.quote(value)} > {shlex.quote(file)}"
        for file, value in files.items()
    )
