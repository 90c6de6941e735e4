"""The values, and the stretches of ranges, that no round of a run has reached."""

import itertools
from collections.abc import Sequence

from abob_core.runlog.reader import RunLog
from abob_core.space.knobs import Choice, Knob
from abob_core.space.values import Value, identity

_SHORT_LIST, _WIDE_GAP = 24, 0.25
"""A longer list counts as a range, of which an untried quarter is worth telling."""


def never_tried(log: RunLog) -> dict[str, list[list[Value]]]:
    """Return what is `untried` of each knob that has any such part."""
    rows = log.query("SELECT DISTINCT arm FROM rounds WHERE arm NOT NULL")
    ran = [*(log.space[arm] for (arm,) in rows), *filter(None, [log.baseline])]
    found = {knob.name: untried(knob, [own[knob.name] for own in ran]) for knob in log.space.knobs}
    return {name: parts for name, parts in found.items() if parts}


def untried(knob: Knob, tried: Sequence[Value]) -> list[list[Value]]:
    """Return each listed value that was not `tried` as [value], and wide gaps as [low, high]."""
    short = knob.size <= _SHORT_LIST or (isinstance(knob, Choice) and not knob.ordered)
    listed = knob.points() if short else () if isinstance(knob, Choice) else knob.special
    seen = set(map(identity, tried))
    return [[value] for value in listed if identity(value) not in seen] + (
        [] if short else _gaps(knob, tried)
    )


def _gaps(knob: Knob, tried: Sequence[Value]) -> list[list[Value]]:
    ends = sorted(knob.values) if isinstance(knob, Choice) else (knob.low, knob.high)
    values = [ends[0], ends[-1], *tried]
    # A value with no place on the range has the share NaN.
    places = zip(knob.shares(values).tolist(), values, strict=True)
    stops = itertools.pairwise(sorted(place for place in places if place[0] >= 0))
    return [[low, high] for (start, low), (end, high) in stops if end - start >= _WIDE_GAP]
