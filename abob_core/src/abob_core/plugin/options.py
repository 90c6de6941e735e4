"""Options: one typed declaration gives flags, job-file keys, Python options, checks and help."""

import dataclasses
import os
import types
import typing
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, TypeVar

from abob_core.errors import AbobError, unknown
from abob_core.space.knobs import Knob, knob_state
from abob_core.space.notation import parse_number
from abob_core.space.values import is_number

T = TypeVar("T")
_TRUTH = {"true": True, "yes": True, "on": True, "1": True}
_TRUTH |= {"false": False, "no": False, "off": False, "0": False}


def option(
    default: Any = dataclasses.MISSING,
    *,
    help: str,
    flag: str | None = None,
    metavar: str | None = None,
    minimum: float | None = None,
    parse: Callable[[Any], Any] | None = None,
    redact: Callable[[Any], Any] | None = None,
    amendable: bool = False,
) -> Any:
    """Declare a field of a frozen options dataclass. With no default, it is required.

    The field's type is `str`, `int`, `float`, `bool`, `Path`, a `Literal`, or a `tuple[X, ...]`
    of one of them, which repeats as a flag. Any of them may be `| None`. `parse` replaces the
    type's own check, item by item for a tuple, and must accept what it returns. `redact` gives
    the form in which a secret may be written to the run folder. An `amendable` option may be
    given anew when a run is resumed, unless it is such a secret.
    """
    details: dict[str, Any] = {"help": help, "flag": flag, "metavar": metavar, "minimum": minimum}
    details |= {"parse": parse, "redact": redact, "amendable": amendable and not redact}
    return dataclasses.field(default=default, metadata={"abob": details})


@dataclass(frozen=True)
class Option:
    """A declared option, as the core sees it."""

    name: str
    kind: Any
    many: bool
    default: Any
    flag: str
    help: str = ""
    metavar: str | None = None
    minimum: float | None = None
    parse: Callable[[Any], Any] | None = None
    redact: Callable[[Any], Any] | None = None
    amendable: bool = False

    def convert(self, given: Any, label: str, directory: Path) -> Any:
        """Check a value from any source. A relative path starts from `directory`."""
        if given is None and self.default is None:
            return None
        try:
            if not self.many:
                return self._one(given, directory)
            several = isinstance(given, Iterable) and not isinstance(given, str | Mapping)
            return tuple(self._one(item, directory) for item in (given if several else [given]))
        except (AbobError, ValueError) as error:
            raise AbobError(f"{label}: {error}") from None

    def _one(self, given: Any, directory: Path) -> Any:
        value = self.parse(given) if self.parse else _typed(self.kind, given, directory)
        if self.minimum is not None and value < self.minimum:
            raise AbobError(f"must be at least {self.minimum:g}, not {given}")
        return value


def _typed(kind: Any, given: Any, directory: Path) -> Any:
    if typing.get_origin(kind) is Literal:
        for choice in typing.get_args(kind):
            if str(choice) == str(given):
                return choice
        raise unknown("value", given, map(str, typing.get_args(kind)))
    if kind is bool:
        if str(given).lower() in _TRUTH:
            return _TRUTH[str(given).lower()]
        raise AbobError(f"expected true or false, not {given!r}")
    if kind in (int, float):
        return parse_number(kind, given)
    if kind is Path and isinstance(given, str | os.PathLike) and os.fspath(given):
        return Path(os.path.abspath(directory / os.path.expanduser(given)))
    if kind is str and (isinstance(given, str) or is_number(given)):
        return str(given)
    raise AbobError(f"expected {'a path' if kind is Path else 'text'}, not {given!r}")


def declared(cls: type | None) -> dict[str, Option]:
    """Return the options of an options class, by name."""
    if cls is None:
        return {}
    hints = typing.get_type_hints(cls)
    found = {}
    for field in dataclasses.fields(cls):
        if field.metadata.get("abob") is False:
            continue
        kind = hints[field.name]
        if typing.get_origin(kind) in (typing.Union, types.UnionType):
            kind = next(part for part in typing.get_args(kind) if part is not type(None))
        many = typing.get_origin(kind) is tuple
        details = dict(field.metadata.get("abob", {}))
        details["flag"] = details.get("flag") or field.name.replace("_", "-")
        item = typing.get_args(kind)[0] if many else kind
        found[field.name] = Option(field.name, item, many, field.default, **details)
    return found


def lookup(options: Mapping[str, Option], key: object) -> Option | None:
    """Find an option by its name or its flag, with dashes or underscores."""
    wanted = str(key).replace("_", "-")
    spelt = (o for o in options.values() if wanted in (o.flag, o.name.replace("_", "-")))
    return next(spelt, None)


def instantiate(cls: type[T] | None, plugin: str, table: Mapping[str, Any]) -> T | None:
    """Build a plugin's options from its table, which may also hold its namesakes' options."""
    values = {}
    for name, declaration in declared(cls).items():
        if name in table:
            values[name] = declaration.convert(table[name], f"{plugin}.{name}", Path())
        elif declaration.default is dataclasses.MISSING:
            raise AbobError(f"{plugin} needs its option {name!r}; give --set {plugin}.{name}=...")
    return None if cls is None else cls(**values)


def plain(value: Any) -> Any:
    """Return an option's value as data that JSON can hold."""
    if isinstance(value, Knob):
        return knob_state(value)
    if isinstance(value, tuple | list):
        return [plain(item) for item in value]
    return value if value is None or isinstance(value, str | int | float) else str(value)
