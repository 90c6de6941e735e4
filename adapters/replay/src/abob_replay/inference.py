"""Tells knobs from other measurements, where neither the user nor the file has named them."""

import math
import re
import unicodedata
from collections import Counter
from typing import NamedTuple

import numpy as np

from abob_core import AbobError, Labels
from abob_replay.knobs import combinations
from abob_replay.sheet import Cells, Column, Sheet, fold

_ANNOTATION = re.compile(
    r"|unnamed_\d+.*|(?:(?:row|run|trial|test|sample|repeat|rep|experiment)_?)?id|host|hostname"
    r"|(?:run|trial)_name|uuid|guid"
    r"|notes?|comments?|remarks?|description|details?|message"
)
_COUNTER = re.compile(
    r"(?:row|run|trial|sample|repeat|rep|repetition|replicate|attempt)"
    r"(?:_?(?:no|nr|number|idx|index))?|idx|index|no|nr|number|(?:random_|rng_)?seed|arm"
    r"|(?:run|trial|rep)_?num"
)
_IDENTIFIER = re.compile(r"(?:^|_)(?:id|pid|uuid|log|logfile|log_file|log_path|run|trial|at)$")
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


def is_bookkeeping(column: Column) -> bool:
    """Say whether a column numbers or annotates the rows. An `index` of words may be a knob."""
    counts = _COUNTER.fullmatch(column.key) and _NUMERIC.match(column.head()[0])
    return bool(counts or _ANNOTATION.fullmatch(column.key))


def sounds_measured(column: Column) -> bool:
    """Say whether a column has numbers, and a name such as metrics have."""
    return bool(_MEASURED.search(column.key)) and any(map(_NUMERIC.match, column.head()))


class Inferred(NamedTuple):
    """What the columns that might have been knobs are taken for."""

    knobs: dict[str, Column]
    others: dict[Column, str]


def infer_knobs(
    sheet: Sheet, candidates: list[Column], rows: Labels, workloads: Labels
) -> Inferred:
    """Return the knobs by name, and the part of each other candidate."""
    cells = {column: column.cells(rows) for column in candidates}
    varying = {column: own for column, own in cells.items() if len(set(own.texts)) > 1} or cells
    if not varying:
        raise AbobError(f"{sheet.header}: no column looks like a knob; use --knob-columns")
    others = {column: "constant" for column in cells if column not in varying}
    varying = _without_identifiers({c: _by_value(own) for c, own in varying.items()}, workloads)
    scattered = [column for column, own in varying.items() if _is_scattered(own)]
    measured = [c for c in varying if _is_named_measurement(c, varying, scattered, workloads)]
    unsure = [column for column in scattered if column not in measured]
    unsure += [
        c for c, own in varying.items() if len(own.texts) == len(rows) and c not in scattered
    ]
    unsure = unsure if len(rows) >= _FEWEST_ROWS else []
    steady = [own.codes for column, own in varying.items() if column not in (*measured, *unsure)]
    if steady and _is_sweep(combinations([workloads, *steady], len(rows))):
        measured += unsure
    knobs = [column for column in varying if column not in measured] or list(varying)
    numeric = (c for c in measured if c not in knobs and any(map(_NUMERIC.match, c.head())))
    return Inferred(_by_name(sheet, knobs), others | dict.fromkeys(numeric, "other measurements"))


def _by_value(cells: Cells) -> Cells:
    """Count `4` and `4.0`, or `true` and `TRUE`, once, so that a sweep still looks like one."""
    if len(cells.texts) > _FEW:
        return cells
    plain = (unicodedata.normalize("NFKC", text) for text in cells.texts)
    texts = [t.lower() if t.lower() in ("true", "false") else t.removesuffix(".0") for t in plain]
    distinct = list(dict.fromkeys(texts))
    codes = np.array(list(map(distinct.index, texts)), dtype=np.intp)
    return Cells(distinct, codes[cells.codes], cells.rows)


def _without_identifiers(varying: dict[Column, Cells], workloads: Labels) -> dict[Column, Cells]:
    """Drop such as `job_id`. The name is not enough, as `gpu_id` is a knob: the rows must agree."""
    rows = len(workloads)
    rest = {
        column: own
        for column, own in varying.items()
        if not (_IDENTIFIER.search(column.key) and len(own.texts) == rows >= _FEWEST_ROWS / 2)
    }
    if len(rest) in (0, len(varying)):
        return varying
    codes = (own.codes for column, own in rest.items() if not sounds_measured(column))
    return rest if _is_even(combinations([workloads, *codes], rows)) else varying


def _is_scattered(cells: Cells) -> bool:
    """Say whether a column has a number of its own in most rows."""
    numbers = sum(1 for text in cells.texts if _NUMERIC.match(text))
    return numbers > 0.6 * len(cells.rows)


def _is_named_measurement(
    column: Column, varying: dict[Column, Cells], scattered: list[Column], workloads: Labels
) -> bool:
    """The name is not enough, as `sched_latency_ns` is a knob: the values must agree."""
    if not sounds_measured(column):
        return False
    if column in scattered:
        return True
    own = varying[column]
    others = [cells.codes for other, cells in varying.items() if not sounds_measured(other)]
    if not others:
        return False
    without = combinations(others, len(own.rows))
    with_it = combinations([without, own.codes], len(own.rows))
    arms, groups = with_it.max() + 1, without.max() + 1
    if arms >= 0.9 * groups * len(own.texts):
        # It takes the same values in each configuration of the others, as a swept knob does.
        return False
    if len(own.texts) > _FEW and arms > 1.5 * groups:
        return True
    grid = groups == math.prod(int(codes.max()) + 1 for codes in others)
    if not grid or not _is_sweep(combinations([workloads, without], len(own.rows))):
        return False
    if arms == groups:
        # It adds nothing to a whole grid. But a whole number may be one knob's partner.
        return len(others) > 1 or not all(text.isdigit() for text in own.texts)
    # A knob whose values depend on another's would still be measured equally often at each.
    return not _is_even(combinations([workloads, with_it], len(own.rows)))


def _is_even(configurations: Labels) -> bool:
    """Say whether these were all measured equally often."""
    return not np.ptp(np.bincount(configurations))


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
