"""Numbers as benchmarks print them: `9605.69`, `1,234.5`, `218.37us`, `4.83k`, `2.38MB`."""

import re

from abob_core import NoMeasurement

_AMOUNT = re.compile(
    r"([+-]?(?:\d{1,3}(?:(?:,\d{3})+\.\d+|(?:,\d{3}){2,})|\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)\s*(\S*)",
    re.ASCII,
)
_SECONDS = {"ns": 1e-9, "us": 1e-6, "µs": 1e-6, "μs": 1e-6, "ms": 1e-3, "s": 1.0}
_SECONDS |= {"m": 60.0, "min": 60.0, "h": 3600.0}
_FACTORS = {"": 1.0, "%": 1.0, "B": 1.0, "k": 1e3, "K": 1e3, "kB": 1e3, "M": 1e6, "G": 1e9}
_FACTORS |= {f"{p}{b}": 1024.0**n for n, p in enumerate("KMGT", 1) for b in ("B", "iB")}


def read_amount(text: str, metric: str) -> float:
    """Read a number and its unit. A time is in the unit that ends the metric's name, or seconds."""
    if match := _AMOUNT.fullmatch(text.strip().replace("\N{MINUS SIGN}", "-")):
        number, unit = float(match[1].replace(",", "")), match[2]
        if unit in _FACTORS:
            return number * _FACTORS[unit]
        if unit in _SECONDS:
            wanted = re.search(r"_(ns|us|ms)$", metric)
            return number * (_SECONDS[unit] / _SECONDS[wanted[1] if wanted else "s"])
    if re.fullmatch(r"\s*[+-]?[\d.]+,\d+\s*", text):
        raise NoMeasurement(f"{metric} has a comma that could be a decimal mark; use LC_ALL=C")
    raise NoMeasurement(f"{metric} is not a number")
