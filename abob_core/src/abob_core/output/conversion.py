"""Puts each number in its metric's unit, and says once whatever had to be guessed."""

from decimal import Decimal
from typing import NamedTuple

from abob_core.errors import NoMeasurement, warn
from abob_core.output.amounts import Amount, read_amount
from abob_core.output.captures import Capture
from abob_core.output.units import COUNT, Unit, Units

_IN_BITS = {"B": 8, "bit": 1}


class _Printed(NamedTuple):
    text: str
    amount: Amount
    outside: bool = False
    """Whether the pattern left the unit out, so that its author expects no conversion."""


class Converter:
    """Serves one run, as a metric must keep its unit from round to round."""

    def __init__(self, flag: str, kilo: int | None) -> None:
        self.flag = flag
        """The flag that gave the command, by which messages name it."""
        self.captures: dict[str, tuple[str, str]] = {}
        """The text of each metric, and the unit of the number that it became."""
        self._kilo = kilo
        self._kept: dict[str, Unit] = {}
        self._plain: set[str] = set()
        self._warned: set[tuple[str, str]] = set()

    def warn(self, metric: str, topic: str, message: str) -> None:
        """Warn, unless that was done for this metric and topic."""
        if (metric, topic) not in self._warned:
            self._warned.add((metric, topic))
            warn("%s: %s", self.flag, message)

    def __call__(self, metric: str, capture: Capture) -> float:
        """Return the number, or raise `NoMeasurement`."""
        units = Units(metric, self._kilo)
        printed = _with_unit(capture, read_amount(capture.text, units, metric), units)
        number, given = printed.amount
        unit = self._unit(metric, printed, units)
        number *= given.size * _IN_BITS.get(given.base, 1)
        number /= unit.size * _IN_BITS.get(unit.base, 1)
        symbol = unit.symbol + given.per
        doubts = _pattern_doubts(capture, printed, number)
        doubts |= _unit_doubts(capture, printed, unit, units)
        if given == COUNT and number:
            self._plain.add(metric)
        if metric in self._plain and (kept := self._kept.get(metric, COUNT)).size != 1:
            doubts["plain"] = f"in some rounds it has no unit, and is taken to be in {kept.symbol}"
        read = f"{metric} is {printed.text!r}, read as {float(number):.12g} {symbol}".rstrip()
        for topic, doubt in doubts.items():
            self.warn(metric, topic, f"{read}: {doubt}")
        self.captures[metric] = printed.text, symbol
        return float(number)

    def _unit(self, metric: str, printed: _Printed, units: Units) -> Unit:
        """Return the unit in the metric's name, or else the one that it had at first."""
        given = printed.amount.unit
        own = given if printed.outside else Unit(given.base, Decimal(1), given.base)
        unit = (units.wanted(given) or own)._replace(per=given.per)
        if not unit.base and not unit.per:
            return unit
        kept = self._kept.setdefault(metric, unit)
        if (kept.base, kept.per) != (unit.base, unit.per):
            raise NoMeasurement(
                f"{metric} is in {given.symbol}{given.per}, but was in {kept.symbol}{kept.per}"
            )
        return unit if units.wanted(given) else kept


def _with_unit(capture: Capture, amount: Amount, units: Units) -> _Printed:
    """Give a number the unit that its pattern left out."""
    printed = _Printed(capture.text, amount)
    if amount.unit == COUNT and (unit := units.printed(capture.after.strip())):
        # The k of 10.4k is a part of the number, as 9500 has none.
        outside = bool(unit.base) or capture.fixed
        printed = _Printed(capture.text + capture.after, Amount(amount.number, unit), outside)
    number, unit = printed.amount
    if not (unit.base or unit.per) and (label := units.printed(capture.label)) and label.base:
        return _Printed(
            f"{printed.text} ({capture.label})", Amount(number * unit.size, label), True
        )
    return printed


def _pattern_doubts(capture: Capture, printed: _Printed, number: Decimal) -> dict[str, str]:
    if not capture.part:
        return {}
    if capture.within:
        return {"within": f"it may be only a part of {capture.within!r}; check the pattern"}
    followed = printed.text == capture.text + capture.after and capture.after
    if capture.part != capture.text or (followed and number != printed.amount.number):
        return {"part": f"the pattern took only {capture.part!r}; capture all of it"}
    bare = printed.amount.unit == COUNT
    if bare and capture.after[:1].isalpha() and not (capture.fixed or followed):
        return {"suffix": f"the {capture.after!r} after it is left out; spell it in the pattern"}
    return {}


def _unit_doubts(capture: Capture, printed: _Printed, unit: Unit, units: Units) -> dict[str, str]:
    given, named = printed.amount.unit, units.wanted(printed.amount.unit)
    scaled = (given.size, given.base) != (unit.size, unit.base)
    doubts = {}
    # The meaning of a prefix matters only if it is multiplied out.
    if given.doubt and (scaled or (given.base == "s" and not printed.outside)):
        doubts[given.doubt] = given.doubt
    if named:
        return doubts | ({named.doubt: named.doubt} if named.doubt else {})
    example = "_ms" if given.base == "s" else "_cores" if given.base == "cores" else "_mib"
    if printed.outside and given.base not in ("", "%") and (scaled or not capture.fixed):
        doubts["outside"] = (
            "the pattern leaves out the unit, so the first one seen is kept; end the name in a "
            f"unit, such as {example}"
        )
    elif given.base == "s" and (scaled or units.hints_at_time) and not doubts:
        doubts["seconds"] = "its name gives no unit, so it counts seconds; end it in _s, _ms or _us"
    return doubts
