"""Finds the series selectors in a query, which the server has already accepted."""

import re
from dataclasses import dataclass

_TEXT = r""" "(?:\\.|[^"\\])*+" | '(?:\\.|[^'\\])*+' | `[^`]*+` """
_LABELS = rf"\{{ (?: {_TEXT} | [^}}\"'`] )*+ \}}"
_COMMENT = re.compile(rf"({_TEXT}) | \#[^\n]*", re.VERBOSE)
_TOKEN = re.compile(
    rf"""
      {_TEXT} | \[ [^]]*+ \] | [\d.][\w.]*+
    | (?i: by|without|on|ignoring|group_left|group_right ) \s* \( (?: {_TEXT} | [^)] )*+ \)
    | [A-Za-z_]\w*+ (?= \s*\( | \s+ (?i: by|without ) \b )  (?<! \btimestamp )
    | (?P<aged> timestamp \s* \( \s* )?
      (?P<series> [A-Za-z_:][\w:]*+ (?: \s* {_LABELS} )? | {_LABELS} )
      (?: \s* \[ (?: (?P<range> [^]:]++ ) | [^]]*+ ) \] )?
      (?P<shifted> \s* (?: @ | (?i: offset ) \b ) )?
    """,
    re.VERBOSE,
)
"""Only the last branch is a selector. The others pass over what could be taken for one: texts,
a subquery's range, numbers and durations, lists of labels, and the names of functions."""
_KEYWORDS = {
    "and", "or", "unless", "atan2", "bool", "offset", "group_left", "group_right", "inf", "nan",
}  # fmt: skip


@dataclass(frozen=True)
class Selector:
    """Such as `requests_total{job="app"}`, with the range `1m`, or None for its last samples."""

    series: str
    range: str | None


def current_selectors(promql: str) -> list[Selector]:
    """Return those that stand for the present.

    That leaves out any with `offset` or `@`, and any whose age the query asks with `timestamp()`.
    """
    text, found, place = _COMMENT.sub(r"\1", promql), [], 0
    while token := _TOKEN.search(text, place):
        place, series = token.end(), token["series"] or ""
        if (word := series.partition("{")[0].rstrip()).lower() in _KEYWORDS:
            place = token.start("series") + len(word)
        elif series and not (token["aged"] or token["shifted"]):
            found.append(Selector(series, token["range"]))
    return list(dict.fromkeys(found))
