"""The hours in which a run may explore, such as `Mon-Fri 01:00-05:00`, by the local clock."""

import re
import time
from dataclasses import dataclass
from typing import Any

from abob_core.errors import AbobError

_DAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_DAY = 24 * 60
_CLOCK = r"(\d{1,2})(?::([0-5]\d))?"
_FORM = re.compile(rf"([a-z ,-]*?)\s*(?:{_CLOCK}\s*-\s*{_CLOCK})?")


@dataclass(frozen=True)
class Hours:
    """A span on some days of the week. One that crosses midnight belongs to the day it begins."""

    text: str
    days: frozenset[int]
    start: int
    minutes: int

    def __str__(self) -> str:
        return self.text

    def holds(self, moment: float) -> bool:
        """Say whether the local clock shows a time within them, at this Unix time."""
        now = time.localtime(moment)
        earlier, since = divmod(60 * now.tm_hour + now.tm_min - self.start, _DAY)
        return (now.tm_wday + earlier) % 7 in self.days and since < self.minutes


def parse_hours(given: Any) -> Hours:
    """Read days, a span of the clock, or both."""
    text = " ".join(str(given).replace("–", "-").split())
    if not (text and (match := _FORM.fullmatch(text.lower()))):
        raise AbobError(f"{given!r} names no hours; write 'Mon-Fri 01:00-05:00' or 'Sat,Sun'")
    start, end = 0, _DAY
    if match[2]:
        start, end = (60 * int(match[at]) + int(match[at + 1] or 0) for at in (2, 4))
    if start >= _DAY or end > _DAY or start == end:
        raise AbobError(f"{given!r} needs two different times from 00:00 to 24:00")
    days: set[int] = set()
    for span in match[1].split(",") if match[1] else ["mon-sun"]:
        first, _, last = span.partition("-")
        begin, finish = _day(first), _day(last if "-" in span else first)
        days |= {(begin + later) % 7 for later in range((finish - begin) % 7 + 1)}
    return Hours(text, frozenset(days), start, (end - start) % _DAY or _DAY)


def _day(word: str) -> int:
    for number, name in enumerate(_DAYS):
        if len(word.strip()) >= 3 and name.startswith(word.strip()):
            return number
    raise AbobError(f"{word.strip()!r} is no day; write Mon, Tue, Wed, Thu, Fri, Sat or Sun")
