"""Numbers as benchmarks print them: `9605.69`, `1,234.5`, `218.37us`, `4.83k`, `2.38MB`."""

import re
from decimal import Decimal

from abob_core import NoMeasurement

_GROUPED = r"\d{1,3}(?:(?:,\d{3})+\.\d+|(?:,\d{3}){2,})"
"""Commas that cannot be decimal marks."""
_AMOUNT = re.compile(
    rf"([+-]?(?:{_GROUPED}|\d++\.?\d*+|\.\d++)(?:[eE][+-]?\d{{1,3}})?)\s*(\S*)", re.ASCII
)
_NANOSECONDS = {"ns": 1, "us": 10**3, "µs": 10**3, "μs": 10**3, "ms": 10**6, "s": 10**9}
_NANOSECONDS |= {"m": 60 * 10**9, "min": 60 * 10**9, "h": 3600 * 10**9}
_FACTORS = {"": 1, "%": 1, "B": 1, "k": 10**3, "K": 10**3, "kB": 10**3, "M": 10**6, "G": 10**9}
_FACTORS |= {f"{p}{b}": 1024**n for n, p in enumerate("KMGT", 1) for b in ("B", "iB")}
_LONGEST = 400


def read_amount(text: str, metric: str) -> float:
    """Read a number and its unit. A time is in the unit that ends the metric's name, or seconds."""
    text = text.strip().replace("\N{MINUS SIGN}", "-")
    if len(text) <= _LONGEST and (match := _AMOUNT.fullmatch(text)):
        # In decimal, so that 0.02s is exactly at a guard's limit of 20 ms.
        number, unit = Decimal(match[1].replace(",", "")), match[2]
        if unit in _FACTORS:
            return float(number * _FACTORS[unit])
        if unit in _NANOSECONDS:
            wanted = re.search(r"_(ns|us|ms)$", metric)
            return float(number * _NANOSECONDS[unit] / _NANOSECONDS[wanted[1] if wanted else "s"])
    if re.fullmatch(r"[+-]?[\d.]+,\d+\s*\D*", text[:_LONGEST]):
        raise NoMeasurement(f"{metric} has a comma that could be a decimal mark; use LC_ALL=C")
    raise NoMeasurement(f"{metric} is not a number")
