"""How people write knobs, durations, configurations and amounts."""

import json
import math
import numbers
import re
from collections.abc import Mapping
from datetime import timedelta
from typing import Any

from abob_core.errors import AbobError
from abob_core.space.knobs import Choice, Float, Int, Knob, Value, is_number

_NUMBER = r"[+-]?(?:\d+(?:\.\d+)?|\.\d+)(?:[eE][+-]?\d+)?"
_RANGE = re.compile(rf"({_NUMBER})\s*\.\.\s*({_NUMBER})\s*((?::[^:]*)*)")
_SPAN = re.compile(r"(\d+\.?\d*|\.\d+)\s*(ms|min|s|m|h|d)\s*")
_SECONDS = {"ms": 1e-3, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}


def parse_value(text: str) -> Value:
    """Read text as a number where it plainly is one. `007` and `1_000` stay text."""
    text = text.strip()
    if re.fullmatch(r"-?(0|[1-9][0-9]{0,99})", text):
        return int(text)
    if re.fullmatch(_NUMBER, text) and not text.lstrip("+-").isdigit():
        return float(text) if math.isfinite(float(text)) else text
    return text


def format_value(value: Any) -> str:
    """Write a knob's value as a command or a file gets it. Booleans are `true` and `false`."""
    return json.dumps(value) if isinstance(value, bool) else str(value)


def parse_number(kind: type, given: Any) -> Any:
    """Read a finite number, or its text, as an `int` or a `float`."""
    try:
        if isinstance(given, str) or is_number(given):
            if kind is int and (isinstance(given, numbers.Integral) or str(given).isdigit()):
                return int(given)
            if math.isfinite(number := float(given)) and (kind is float or number.is_integer()):
                return kind(number)
    except (ValueError, OverflowError):
        pass
    raise AbobError(f"expected a {'whole ' if kind is int else ''}number, not {given!r}")


def whole_number(label: str, given: Any, minimum: int) -> int:
    """Check one integer argument."""
    try:
        number: int = parse_number(int, given)
    except AbobError as error:
        raise AbobError(f"{label}: {error}") from None
    if number < minimum:
        raise AbobError(f"{label}: must be at least {minimum:g}, not {given}")
    return number


def parse_knob(text: str) -> Knob | str:
    """Read `name=lo..hi[:log][:step=N]` or `name=a,b,c`. A bare name comes back as text."""
    name, equals, body = (part.strip() for part in text.partition("="))
    if not name:
        raise AbobError(f"{text!r} names no knob; write name=lo..hi or name=a,b,c")
    if not equals:
        return name
    if match := _RANGE.fullmatch(body):
        return _parse_range(name, *match.groups())
    if re.search(r"\d\w*\s*\.\.(?!/)|^\.\.(?!/)", body):
        raise AbobError(f"knob {name!r}: {body!r} is no range; write two plain numbers, lo..hi")
    # A value reaches the system as it was spelt, so 1.10 must not become 1.1.
    items = [item.strip() for item in body.split(",")]
    values = [value if str(value := parse_value(item)) == item else item for item in items]
    if "" in values:
        raise AbobError(f"knob {name!r} has an empty value; write {name}=lo..hi or {name}=a,b,c")
    return Choice(name, values)


def _parse_range(name: str, low: str, high: str, modifiers: str) -> Knob:
    def number(text: str) -> float:
        return int(text) if text.lstrip("+-").isdigit() else float(text)

    log, step = False, None
    for modifier in modifiers.replace(" ", "").split(":")[1:]:
        if modifier == "log":
            log = True
        elif match := re.fullmatch(rf"step=({_NUMBER})", modifier):
            step = number(match[1])
        else:
            raise AbobError(f"knob {name!r}: unknown modifier {modifier!r}; use :log or :step=N")
    ends = number(low), number(high)
    whole = not any(isinstance(part, float) for part in (*ends, step))
    return (Int if whole else Float)(name, *ends, log=log, step=step)


def show_knob(knob: Knob) -> str:
    """Write a knob as `--knob` takes it."""
    if isinstance(knob, Choice):
        return f"{knob.name}={','.join(map(str, knob.values))}"
    plain_step = knob.step is None or (isinstance(knob, Int) and knob.step == 1)
    modifiers = (":log" if knob.log else "") + ("" if plain_step else f":step={knob.step}")
    return f"{knob.name}={knob.low}..{knob.high}{modifiers}"


def parse_seconds(given: Any, *, positive: bool = False) -> float:
    """Read a number of seconds, or text such as `200ms`, `10m` or `1h30m`. `positive` bars 0."""
    if isinstance(given, timedelta):
        given = given.total_seconds()
    if isinstance(given, str):
        text = given.strip().lower()
        if text and not _SPAN.sub("", text):
            given = sum(float(count) * _SECONDS[unit] for count, unit in _SPAN.findall(text))
        else:
            given = parse_value(text)
    if not is_number(given) or not 0 <= given < 1e9:
        raise AbobError(f"{given!r} is not a duration; write 200ms, 30s, 10m or 2h")
    if positive and not given:
        raise AbobError("must be longer than 0")
    return float(given)


def show_config(config: Mapping[str, Any]) -> str:
    """Write a configuration on one line."""
    return " ".join(
        f"{name}={value:.6g}" if isinstance(value, float) else f"{name}={value}"
        for name, value in config.items()
    )


def show_amount(value: float, unit: str = "") -> str:
    """Write a measurement to about four figures, with its unit."""
    digits = f"{value:,.0f}" if 1000 <= abs(value) < 1e12 else f"{value:.4g}"
    return f"{digits} {unit}".rstrip()
