"""From a sheet to arms and their rewards. Whatever is left out is counted and reported."""

import logging
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from abob_core import AbobError, Array, Direction, Labels, Metric, Space
from abob_replay.clock import read_clock
from abob_replay.inference import Inferred, infer_knobs
from abob_replay.knobs import Setting, Value, combinations, read_settings, spelling
from abob_replay.layout import Layout, find_layout
from abob_replay.numerals import amounts
from abob_replay.options import ReplayOptions
from abob_replay.roles import warn_of_roles
from abob_replay.runs import unquote
from abob_replay.sheet import Sheet, key
from abob_replay.stored import stored_arms, stored_settings
from abob_replay.table import Table
from abob_replay.trace import Trace

_log = logging.getLogger("abob")


class Recording(NamedTuple):
    """All that a replay needs but its seed."""

    space: Space
    metric: Metric
    rewards: Table | Trace


class Measured(NamedTuple):
    """The rows of a sheet that measure a metric, before they are gathered into arms."""

    layout: Layout
    found: Inferred
    metric: Metric
    chosen: Labels
    """The rows of the chosen workload, or all, with those that failed."""
    rows: Labels
    """Those of them that hold a measurement. `values`, `settings` and `workloads` follow these."""
    values: Array
    settings: dict[str, Setting]
    names: list[str]
    workloads: Labels
    """Places in `names`."""


def read_measured(
    sheet: Sheet,
    options: ReplayOptions,
    metric: str | None,
    direction: Direction | None,
    stored: Space | None = None,
) -> Measured:
    """Find the metric and the knobs, and read both in the rows that did not fail.

    With the `stored` space of a run, the knobs are those of that space.
    """
    layout = find_layout(sheet, metric, options.knob_columns)
    chosen = np.arange(len(sheet))
    _warn_of_merged_workloads(sheet, layout, chosen)
    if options.workload is not None:
        chosen = _rows_of_workload(sheet, layout, chosen, options.workload)
    rows, values, unit = _measurements(sheet, layout, chosen)
    names, workloads = _workloads(sheet, layout, rows)
    found = Inferred(layout.knobs, {})
    if stored is not None:
        settings = stored_settings(sheet, layout, rows, stored)
    else:
        if not layout.knobs:
            found = infer_knobs(sheet, layout.candidates, rows, workloads)
        settings = read_settings(sheet, found.knobs, rows, layout.conditional)
    own_name = unquote(layout.metric.name).removeprefix("metric:")
    direction = direction or _direction(sheet, layout, own_name)
    described = Metric(metric or own_name, unit or sheet.units.get(own_name, ""), direction)
    return Measured(layout, found, described, chosen, rows, values, settings, names, workloads)


def assemble(
    sheet: Sheet,
    options: ReplayOptions,
    metric: str | None,
    direction: Direction | None,
    stored: Space | None = None,
) -> Recording:
    """Return what the sheet records of the metric: for every arm, or for those of `stored`."""
    measured = read_measured(sheet, options, metric, direction, stored)
    layout, found, described, chosen, rows, values, settings, names, workloads = measured
    arms = combinations((setting.codes for setting in settings.values()), len(rows))
    series = combinations([workloads, arms], len(rows))
    timing = layout.time and read_clock(sheet, layout.time, chosen, rows, series)
    if stored is None and (layout.marked or not layout.knobs):
        warn_of_roles(sheet, layout, found, bool(timing))
    kept = np.arange(len(rows))
    if not timing:
        _require_workloads(sheet, layout, rows, names, workloads)
        kept = _under_every_workload(sheet, rows, arms, workloads, names)
        arms = combinations([arms[kept]], len(kept))
    examples = np.empty(arms.max() + 1, dtype=np.intp)
    examples[arms] = kept
    configs = _configs(settings, examples)
    if stored is None:
        space = _space(sheet, list(settings), configs)
    else:
        space, arms = stored, stored_arms(sheet, configs, stored)[arms]
        kept, arms = kept[arms >= 0], arms[arms >= 0]
    rewards: Table | Trace
    if timing:
        moments = timing.moments[kept]
        rewards = Trace(arms, moments, values[kept], timing.rounds, described.direction)
    else:
        rewards = Table(arms, workloads[kept], values[kept], options.phase, described.direction)
    return Recording(space, described, rewards)


def _direction(sheet: Sheet, layout: Layout, name: str) -> Direction:
    if stated := layout.direction or sheet.directions.get(name):
        return stated
    _log.warning(
        "%s does not say which way %r is better, so it is maximised; give --minimize or "
        "--maximize", sheet.source, name,
    )  # fmt: skip
    return "maximize"


def _workloads(sheet: Sheet, layout: Layout, rows: Labels) -> tuple[list[str], Labels]:
    """Return the workloads' names in order of appearance, and each row's place among them."""
    if layout.workload is None:
        return [""], np.zeros(len(rows), dtype=np.intp)
    cells = layout.workload.cells(rows)
    places: dict[str, tuple[int, str]] = {}
    codes = [places.setdefault(spelling(text), (len(places), text))[0] for text in cells.texts]
    return [name for _, name in places.values()], np.array(codes, dtype=np.intp)[cells.codes]


def _warn_of_merged_workloads(sheet: Sheet, layout: Layout, rows: Labels) -> None:
    if layout.workload is None:
        return
    cells, spelt = layout.workload.cells(rows), dict[str, str]()
    for code, text in enumerate(cells.texts):
        if (other := spelt.setdefault(spelling(text), text)) != text:
            where = sheet.where(cells.first_row(code), layout.workload)
            _log.warning("%s: %r and %r count as one workload", where, text, other)


def _require_workloads(
    sheet: Sheet, layout: Layout, rows: Labels, names: list[str], workloads: Labels
) -> None:
    if layout.workload is not None and "" in names:
        where = sheet.where(rows[np.argmax(workloads == names.index(""))], layout.workload)
        raise AbobError(f"{where}: the workload is missing; name it in every row")


def _rows_of_workload(sheet: Sheet, layout: Layout, rows: Labels, wanted: str) -> Labels:
    if layout.workload is None:
        raise AbobError(f"{sheet.header}: there is no column 'workload'; leave out --workload")
    names, workloads = _workloads(sheet, layout, rows)
    if spelling(wanted) not in (known := list(map(spelling, names))):
        raise AbobError(
            f"{sheet.source} has no workload {wanted!r}. Choices: {', '.join(names[:40])}"
        )
    _require_workloads(sheet, layout, rows, names, workloads)
    return np.compress(workloads == known.index(spelling(wanted)), rows)


def _measurements(sheet: Sheet, layout: Layout, rows: Labels) -> tuple[Labels, Array, str]:
    """Return the rows that hold a measurement, their values, and the unit."""
    values, unit = np.full(len(rows), np.nan), ""
    sound = np.ones(len(rows), dtype=bool)
    if layout.verdict is not None:
        verdicts = layout.verdict.cells(rows)
        sound = np.array([key(text) in layout.successes for text in verdicts.texts])[verdicts.codes]
    if sound.any():
        values[sound], unit = amounts(sheet, layout.metric, rows[sound])
    if (failed := np.isnan(values)).any():
        first = int(failed.argmax())
        column = layout.metric if sound[first] or layout.verdict is None else layout.verdict
        text = column.cells(rows[first : first + 1]).texts[0]
        example = f"{sheet.where(rows[first], column)} is {repr(text[:60]) if text else 'empty'}"
        if failed.all():
            raise AbobError(f"{example}, and no other row has a measurement either; check --metric")
        _log.warning(
            "%s of %s measurements failed or are empty, and are left out. The first: %s",
            f"{failed.sum():,}", f"{len(rows):,}", example,
        )  # fmt: skip
    return rows[~failed], values[~failed], unit


def _under_every_workload(
    sheet: Sheet, rows: Labels, arms: Labels, workloads: Labels, names: list[str]
) -> Labels:
    """Return the places, among `rows`, of the arms that can be replayed in every phase."""
    pairs = np.unique(arms * len(names) + workloads)
    complete = np.bincount(pairs // len(names)) == len(names)
    if not complete.all():
        first = int(np.argmin(complete[arms]))
        lacking = np.setdiff1d(np.arange(len(names)), workloads[arms == arms[first]])[0]
        example = (
            f"{sheet.source}: the configuration of {sheet.unit} {sheet.places[rows[first]]} has "
            f"no measurement under {names[lacking]!r}"
        )
        if complete.sum() < 2:
            raise AbobError(
                f"{example}, and too few have one under every workload; choose one with "
                "--workload, or name the knobs with --knob-columns"
            )
        _log.warning(
            "%s. Left out for lacking a workload: %s of %s configurations",
            example, f"{(~complete).sum():,}", f"{len(complete):,}",
        )  # fmt: skip
    return np.flatnonzero(complete[arms])


def _configs(settings: dict[str, Setting], rows: Labels) -> Iterator[dict[str, Value]]:
    for row in rows:
        yield {name: values[codes[row]] for name, (values, codes) in settings.items()}


def _space(sheet: Sheet, knobs: list[str], configs: Iterator[dict[str, Value]]) -> Space:
    try:
        return Space.from_configs(configs)
    except AbobError as error:
        raise AbobError(
            f"{sheet.source}: {error}. The knobs are {', '.join(knobs[:40])}; "
            "--knob-columns names others"
        ) from error
