"""One row of `pg_settings`: its type, unit and bounds, and whether it is fit to be a knob."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from abob_core import AbobError, Choice, Float, Int, Knob

COLUMNS = (
    "name, setting, vartype, coalesce(unit, ''), min_val::float8, max_val::float8, enumvals, "
    "context, source, coalesce(sourcefile, '')"
)
_CUT_OFF = (
    "statement_timeout", "transaction_timeout", "idle_session_timeout",
    "idle_in_transaction_session_timeout", "allow_alter_system",
)  # fmt: skip
_PER_TRANSACTION = ("transaction_isolation", "transaction_read_only", "transaction_deferrable")
_CONTEXTS = {
    "postmaster": "needs a restart",
    "internal": "cannot be changed",
    "backend": "reaches only new sessions",
    "superuser-backend": "reaches only new sessions",
}
_OUTRANKED = ("default", "environment variable", "configuration file")
_MEMORY = {"B": 1, "kB": 2**10, "MB": 2**20, "GB": 2**30, "TB": 2**40}
_TIME = {"us": 1, "ms": 10**3, "s": 10**6, "min": 60 * 10**6, "h": 3600 * 10**6, "d": 86400 * 10**6}
_TRUTH = {"true": "on", "yes": "on", "1": "on", "false": "off", "no": "off", "0": "off"}
_SYNONYMS = {("wal_compression", "on"): "pglz"}
_NOT_DECIMAL = re.compile(r"\s*([+-]?(?:0[0-7]+|0([xX])[0-9a-fA-F]++))\s*([A-Za-z]*)\s*")
"""The server reads integers as C does, and shows a file's mode in octal."""
_AMOUNT = re.compile(r"\s*([+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d{1,2})?)\s*([A-Za-z]*)\s*")
_SPREAD = 4
"""The server's own bounds reach into terabytes, so a bare name stays this near to its value."""
_WIDEST = 100_000


@dataclass(frozen=True)
class Setting:
    """The fields are `COLUMNS`."""

    name: str
    text: str
    kind: str
    unit: str
    low: float
    high: float
    labels: Sequence[str] | None
    context: str
    source: str
    file: str

    @property
    def numeric(self) -> bool:
        """Whether it is an integer or a real."""
        return self.kind in ("integer", "real")

    @property
    def value(self) -> Any:
        """What the server uses now, a number being in the setting's own unit."""
        return self.meaning(self.text)

    def meaning(self, given: Any) -> Any:
        """Return a value as the server would show it, or None if it is not of this type."""
        if not self.numeric:
            word = str(given).lower()
            labels = {label.lower(): label for label in self.labels or ("on", "off")}
            label = labels.get(word, labels.get(_TRUTH.get(word, "")))
            return _SYNONYMS.get((self.name, label or ""), label)
        if (number := self.amount(given)) is None:
            return None
        return round(number) if self.kind == "integer" else float(f"{number:.6g}")

    def amount(self, given: Any) -> float | None:
        """Return a number in the setting's own unit, unrounded, or None if it is not one."""
        if self.kind == "integer" and (match := _NOT_DECIMAL.fullmatch(str(given))):
            number, unit = float(int(match[1], 16 if match[2] else 8)), match[3]
        elif match := _AMOUNT.fullmatch(str(given)):
            number, unit = float(match[1]), match[2]
        else:
            return None
        if not unit:
            return number
        if unit not in self._units:
            return None
        own = self.unit.lstrip("0123456789")
        return number * self._units[unit] / self._units[own] / int(self.unit.removesuffix(own) or 1)

    @property
    def _units(self) -> Mapping[str, int]:
        own = self.unit.lstrip("0123456789")
        return next((scale for scale in (_MEMORY, _TIME) if own in scale), {})

    def check(self) -> None:
        """Fail unless ALTER SYSTEM and a reload would change it, and could change it back."""
        if self.context in _CONTEXTS:
            why = f"{_CONTEXTS[self.context]}; only settings that take effect on reload are tuned"
        elif self.kind == "string":
            why = "is free text; only numbers, switches and enums are tuned"
        elif self.name in _CUT_OFF:
            why = "could cut off the session that must restore it"
        elif self.name in _PER_TRANSACTION:
            why = f"belongs to one transaction; the server's setting is default_{self.name}"
        elif self.source not in _OUTRANKED:
            why = f"has the source {self.source!r}, which outranks ALTER SYSTEM; unset it there"
        else:
            return
        raise AbobError(f"{self.name} {why}")

    def knob(self, wanted: Knob | None) -> Knob:
        """Return the user's knob if the server's type and bounds allow it, or else a default."""
        # A count of pages reads as `16384 × 8kB`.
        unit = f"× {self.unit}" if self.unit[:1].isdigit() else self.unit
        if wanted is None:
            return replace(self._default(), unit=unit)
        values = (
            wanted.values
            if isinstance(wanted, Choice)
            else (wanted.low, wanted.high, *wanted.special)
        )
        if not (self.numeric or isinstance(wanted, Choice)):
            raise AbobError(f"{self.name} takes no range, but a list of these: {self._choices}")
        if isinstance(wanted, Float) and self.kind == "integer":
            raise AbobError(f"{self.name} takes whole numbers; write its range without a point")
        for given in values:
            if expected := self._objection(given):
                raise AbobError(f"{self.name} takes {expected}, not {given!r}")
        return replace(wanted, unit=wanted.unit or unit)

    @property
    def _choices(self) -> str:
        return ",".join(self.labels or ("on", "off"))

    def _objection(self, given: Any) -> str | None:
        """Return what a value should have been, unless it is fit."""
        meant = self.meaning(given)
        if not self.numeric:
            return f"one of {self._choices}" if meant is None else None
        if meant is None and self._units:
            return f"a number with a unit spelt exactly as one of {', '.join(self._units)}"
        if meant is None:
            return "a number with no unit"
        unit = self.unit and f", in units of {self.unit}"
        fits = self.low <= meant <= self.high
        return None if fits else f"{self.low:.10g} to {self.high:.10g}{unit}"

    def _default(self) -> Knob:
        if not self.numeric:
            return Choice(self.name, self.labels or ("on", "off"))
        kind, now = (Int if self.kind == "integer" else Float), self.value
        if now > 0:
            low = max(now // _SPREAD, 1) if kind is Int else now / _SPREAD
            return kind(self.name, max(self.low, low), min(self.high, now * _SPREAD), log=True)
        if self.high > _WIDEST:
            raise AbobError(f"{self.name} is {now} now, which suggests no range; give name=lo..hi")
        return kind(self.name, self.low, self.high)
