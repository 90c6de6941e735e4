"""Derived metrics, such as `per_cpu = rps / cpu_percent`."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from abob_core.errors import AbobError, naming
from abob_core.space.expressions import Parser


@dataclass(frozen=True)
class Derivation:
    """A new metric's name, and its formula, which can be read once the metrics are known."""

    name: str
    formula: str

    def __str__(self) -> str:
        return f"{self.name} = {self.formula}"


def parse_derivation(given: Any) -> Derivation:
    """Read `NAME = FORMULA`."""
    if match := re.fullmatch(r"\s*([^\W\d][\w.]*)\s*=(?!=)\s*(\S.*?)\s*", str(given), re.DOTALL):
        return Derivation(match[1], match[2])
    raise AbobError(f"write a name and a formula, such as 'per_cpu = rps / cpu', not {given!r}")


class Derived:
    """Works out each from the reported metrics, and from the derived ones before it."""

    def __init__(self, derivations: Sequence[Derivation], reported: Iterable[str]) -> None:
        self.names = list(reported)
        """The reported metrics, and then the derived ones."""
        self._formulas = {}
        for own in derivations:
            with naming(f"the derived metric '{own}':"):
                if own.name in self.names:
                    raise AbobError("there is a metric of that name already; choose another")
                self._formulas[own.name] = Parser(own.formula, self.names, "metric").formula()
            self.names.append(own.name)

    def __call__(self, metrics: Mapping[str, float]) -> dict[str, float]:
        """Return the derived metrics. One is NaN if it lacks a figure, or divides by 0."""
        known = dict.fromkeys(self.names, math.nan) | dict(metrics)
        for name, formula in self._formulas.items():
            known[name] = math.nan if (value := formula(known)) is None else value
        return {name: known[name] for name in self._formulas}
