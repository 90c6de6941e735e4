"""The three ways to read metrics from a command's output."""

import itertools
import re
from collections.abc import Sequence
from typing import Any, Protocol

from abob_command.amounts import read_amount
from abob_command.documents import last_document, number_at, numbers
from abob_core import AbobError, NoMeasurement

Reading = dict[str, float | NoMeasurement]
"""Each metric's value, or why it has none."""

_DEFAULT_NAME = "value"
_MOST_METRICS = 100
"""Every metric is logged in every round, and iperf3 prints thousands of numbers."""
_EXPONENT = re.compile(r"[eE][+-]?\d+")


class Reader(Protocol):
    """Reads one form of output."""

    names: Sequence[str]
    """The metrics, if they are known in advance."""

    def __call__(self, output: str) -> Reading:
        """Return the metrics, or raise `NoMeasurement`."""


class NumberOrJson:
    """A number on the last line, or else JSON, whose numbers are named by their paths."""

    names: Sequence[str] = ()

    def __init__(self, metric: str | None) -> None:
        self._metric = metric

    def __call__(self, output: str) -> Reading:
        """Return the one number, or the document's."""
        name = self._metric or _DEFAULT_NAME
        try:
            return {name: read_amount(output.rstrip().rpartition("\n")[2], name)}
        except NoMeasurement as error:
            if (document := last_document(output)) is None:
                raise NoMeasurement(
                    f"{error}; print a number on the last line, or JSON, or give --reward-regex"
                ) from None
        found: Reading = dict(itertools.islice(numbers(document), _MOST_METRICS + 1))
        if len(found) > _MOST_METRICS:
            if self._metric is None:
                raise AbobError(
                    f"--reward-cmd printed JSON with over {_MOST_METRICS} numbers; give the path "
                    f"to one, such as --metric {next(iter(found))}"
                )
            found = {}
        if self._metric is not None:
            found[name] = number_at(document, name, name)
        if not found:
            raise NoMeasurement("its JSON holds no number; give the path to one with --metric")
        return found


class Paths:
    """JSON, with `NAME=PATH` or `PATH` for each metric."""

    def __init__(self, specs: Sequence[str]) -> None:
        pairs = [(spec.partition("=")[0].strip(), spec.split("=", 1)[-1].strip()) for spec in specs]
        if not all(name and path for name, path in pairs):
            raise AbobError("--reward-json takes NAME=PATH or PATH, such as iops=jobs.0.read.iops")
        self.names = _distinct([name for name, _ in pairs], "--reward-json")
        self._paths = dict(pairs)

    def __call__(self, output: str) -> Reading:
        """Return the number at each path."""
        if (document := last_document(output)) is None:
            raise NoMeasurement("it printed no JSON")
        found: Reading = {}
        for name, path in self._paths.items():
            try:
                found[name] = number_at(document, path, name)
            except NoMeasurement as error:
                found[name] = error
        return found


class Patterns:
    """Regular expressions. Each named group is a metric, and so is a pattern with no name in it."""

    def __init__(self, patterns: Sequence[str], metric: str | None) -> None:
        self._groups: list[tuple[str, re.Pattern[str], int]] = []
        for pattern in map(_compile, patterns):
            if not pattern.groupindex and pattern.groups > 1:
                raise AbobError(
                    f"--reward-regex {pattern.pattern!r} has several groups; name those that are "
                    "metrics, as in (?P<tps>[0-9.]+)"
                )
            groups = pattern.groupindex or {metric or _DEFAULT_NAME: pattern.groups}
            self._groups += [(name, pattern, group) for name, group in groups.items()]
        self.names = _distinct([name for name, _, _ in self._groups], "--reward-regex")

    def __call__(self, output: str) -> Reading:
        """Return what each group matched last, as a summary comes after the progress lines."""
        found: Reading = {}
        for name, pattern, group in self._groups:
            try:
                found[name] = read_amount(_last_capture(pattern, group, output, name), name)
            except NoMeasurement as error:
                found[name] = error
        return found


def check_pattern(given: Any) -> str:
    """Return a regular expression that compiles."""
    _compile(str(given))
    return str(given)


def _compile(pattern: str) -> re.Pattern[str]:
    # Other tools write a named group without the P.
    spelt = re.sub(r"(?<!\\)\(\?<(?=\w)", "(?P<", pattern)
    try:
        return re.compile(spelt, re.MULTILINE)
    except (re.error, OverflowError) as error:
        raise AbobError(f"{pattern!r} is not a regular expression: {error}") from None


def _last_capture(pattern: re.Pattern[str], group: int, output: str, name: str) -> str:
    span = None
    for match in pattern.finditer(output):
        span = match.span(group) if match[group] else span
    if span is None:
        raise NoMeasurement(f"--reward-regex matched nothing for {name}")
    # [0-9.]+ stops short in 1.5e+08, which must not be read as 1.5.
    exponent = _EXPONENT.match(output, span[1])
    return output[span[0] : exponent.end() if exponent else span[1]]


def _distinct(names: list[str], flag: str) -> Sequence[str]:
    for name in names:
        if names.count(name) > 1:
            raise AbobError(f"{flag} gives the metric {name!r} twice; give each a name of its own")
    return names
