"""Tells knobs from other measurements, where neither the user nor the file has named them."""

import logging
import re
from collections import Counter

import numpy as np

from abob_core import AbobError, Labels
from abob_replay.knobs import combinations
from abob_replay.sheet import Cells, Column, Sheet, fold

_ANNOTATION = re.compile(
    r"|unnamed_\d+.*|(?:(?:row|run|trial|test|sample|repeat|experiment)_)?id|host|hostname"
    r"|notes?|comments?|remarks?|description|details?|message"
)
_COUNTER = re.compile(
    r"(?:row|run|trial|sample|repeat|rep)(?:_no|_number)?"
    r"|idx|index|no|nr|number|repetition|replicate|seed|arm"
)
_MEASURED = re.compile(
    r"(?:^|_)(?:value|reward|metrics?|score|objective|result|throughput|bandwidth|bw|goodput"
    r"|[iq]ops|ops|[tqr]ps|[gt]?flops?|[kmg]bps|per_s(?:ec|econd)?|[kmg]i?b_s|latency|lat|p\d\d+"
    r"|duration|runtime|time|elapsed|loss|accuracy|errors?|usage|util|utili[sz]ation|cpu|rss"
    r"|energy|power|cost|mean|avg|median|std|stddev|stdev)(?:_|$)"
)
_NUMERIC = re.compile(r"[-+−(]?[.,]?\d")
_FEW = 32
"""More values than a sweep would give a knob."""
_FEWEST_ROWS = 12
"""In fewer, even a knob may have a value of its own in each."""
_log = logging.getLogger("abob")


def is_bookkeeping(column: Column) -> bool:
    """Say whether a column numbers or annotates the rows. An `index` of words may be a knob."""
    counts = _COUNTER.fullmatch(column.key) and _NUMERIC.match(column.head()[0])
    return bool(counts or _ANNOTATION.fullmatch(column.key))


def sounds_measured(column: Column) -> bool:
    """Say whether a column has numbers, and a name such as metrics have."""
    return bool(_MEASURED.search(column.key)) and any(map(_NUMERIC.match, column.head()))


def infer_knobs(
    sheet: Sheet, candidates: list[Column], rows: Labels, workloads: Labels
) -> dict[str, Column]:
    """Return the knobs by name. Each column whose part is in doubt gets a warning."""
    cells = {column: column.cells(rows) for column in candidates}
    varying = {column: own for column, own in cells.items() if len(set(own.texts)) > 1} or cells
    if not varying:
        raise AbobError(f"{sheet.header}: no column looks like a knob; use --knob-columns")
    scattered = [column for column, own in varying.items() if _is_scattered(own)]
    measured = [column for column in varying if _is_named_measurement(column, varying, scattered)]
    unsure = [column for column in scattered if column not in measured]
    unsure += [
        c for c, own in varying.items() if len(own.texts) == len(rows) and c not in scattered
    ]
    unsure = unsure if len(rows) >= _FEWEST_ROWS else []
    steady = [own.codes for column, own in varying.items() if column not in (*measured, *unsure)]
    if steady and _is_sweep(combinations([workloads, *steady], len(rows))):
        measured, unsure = measured + unsure, []
    knobs = [column for column in varying if column not in measured] or list(varying)
    if doubtful := [c for c in varying if c not in knobs or (c in unsure and steady)]:
        _log.warning(
            "%s: the knobs are taken to be %s; if that is wrong about %s, use --knob-columns",
            sheet.header, ", ".join(c.name for c in knobs), ", ".join(c.name for c in doubtful),
        )  # fmt: skip
    return _by_name(sheet, knobs)


def _is_scattered(cells: Cells) -> bool:
    """Say whether a column has a number of its own in most rows."""
    numbers = sum(1 for text in cells.texts if _NUMERIC.match(text))
    return numbers > 0.6 * len(cells.rows)


def _is_named_measurement(
    column: Column, varying: dict[Column, Cells], scattered: list[Column]
) -> bool:
    """The name is not enough, as `sched_latency_ns` is a knob: the values must agree."""
    if not sounds_measured(column):
        return False
    if column in scattered:
        return True
    own = varying[column]
    others = [cells.codes for other, cells in varying.items() if not sounds_measured(other)]
    if len(own.texts) <= _FEW or not others:
        return False
    without = combinations(others, len(own.rows))
    with_it = combinations([without, own.codes], len(own.rows))
    arms, groups = with_it.max() + 1, without.max() + 1
    # It varies within a configuration, and not over the same values in each.
    return bool(1.5 * groups < arms < 0.9 * groups * len(own.texts))


def _is_sweep(configurations: Labels) -> bool:
    """Say whether these were each measured a few times and about equally often, as by design."""
    repeats = np.bincount(configurations)
    usual = int(np.bincount(repeats).argmax())
    few = usual <= len(repeats) / 2
    return few and repeats.max() == usual and bool(np.mean(repeats == usual) >= 0.8)


def _by_name(sheet: Sheet, knobs: list[Column]) -> dict[str, Column]:
    """Name knobs so that a header's spaces and letter case do not show in a result."""
    folded = [fold(column.name) for column in knobs]
    counts = Counter(folded)
    named: dict[str, Column] = {}
    for name, column in zip(folded, knobs, strict=True):
        first = named.setdefault(name if counts[name] == 1 else column.name, column)
        if first is not column:
            one, other = (sheet.columns.index(c) + 1 for c in (first, column))
            raise AbobError(
                f"{sheet.header}: columns {one} and {other} are both {column.name!r}; rename one"
            )
    return named
