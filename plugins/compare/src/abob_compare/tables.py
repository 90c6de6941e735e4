"""Scores as records for CSV and JSON, and as a table for people."""

import csv
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from abob_compare.scores import Score
from abob_core import State
from abob_core.driving import show_amount

_FORMULA = re.compile(r"(^|[,;\t\r\n])(?=[\s\"]*[=+\-@])")
"""Where a formula could start, whichever separator a spreadsheet splits the line at."""


def summary(score: Score) -> State:
    """Return a contender's figures over all its seeds."""
    return {
        **_names(score),
        "seeds": len(score.runs),
        "regret": score.mean,
        "deviation": score.deviation,
        "worst": max(score.regrets),
        "worst_seed": score.worst_seed,
        "dynamic_regret": score.dynamic,
        "flat": score.flat and score.flat.contender.algo,
        "gain": score.gain,
        "p_value": score.p_value,
    }


def curves(score: Score) -> Iterator[State]:
    """Yield each seed's regret as its run went on."""
    for seed, run in score.runs.items():
        for step, fixed, dynamic in zip(run.steps, run.fixed, run.dynamic, strict=True):
            point = {"seed": seed, "step": step, "regret": fixed, "dynamic_regret": dynamic}
            yield {**_names(score), **point}


def _names(score: Score) -> State:
    return {"algo": score.contender.algo, "clusters": score.contender.levels}


def write_csv(path: Path, records: Sequence[State]) -> None:
    """Write records with the same keys. Text that could be a formula gets an apostrophe."""
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(records[0])
        writer.writerows(
            [_FORMULA.sub(r"\1'", cell) if isinstance(cell, str) else cell for cell in cells]
            for cells in (record.values() for record in records)
        )


def row(score: Score) -> dict[str, str]:
    """Return a contender's cells by heading."""
    spread = "" if score.deviation is None else f" ± {show_amount(score.deviation)}"
    gain = "" if score.gain is None else f"{score.gain:+.1%}"
    if gain and score.flat and score.flat.contender.algo != score.contender.algo:
        gain += f" ({score.flat.contender.algo})"
    return {
        **_names(score),
        "regret": show_amount(score.mean) + spread,
        "worst (seed)": f"{show_amount(max(score.regrets))} ({score.worst_seed})",
        "dynamic": show_amount(score.dynamic),
        "gain over flat": gain,
        "Welch's p": "" if score.p_value is None else f"{score.p_value:.2g}",
    }


def table(rows: Sequence[dict[str, str]]) -> str:
    """Lay rows out as Markdown, aligned so that a terminal shows it as well."""
    widths = {name: max(len(name), *(len(cells[name]) for cells in rows)) for name in rows[0]}
    headings = {name: name for name in widths}
    rule = {name: "-" * width for name, width in widths.items()}
    return "\n".join(
        "| " + " | ".join(cells[name].ljust(width) for name, width in widths.items()) + " |"
        for cells in (headings, rule, *rows)
    )
