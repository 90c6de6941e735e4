"""The metric over time, against the baseline."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes

from abob_core import Array, Labels, Mask
from abob_core.driving import BASELINE, show_amount
from abob_report.analysis.history import History
from abob_report.analysis.rounds import Rounds
from abob_report.analysis.scale import Scale
from abob_report.clock import Clock
from abob_report.happenings import Happening, listed
from abob_report.pictures import canvas, marks, rulers
from abob_report.pictures.canvas import Section
from abob_report.text import counted, fit, with_unit

_MOST_DOTS = 1000
_MOST_MARKS = 150
_FEWEST_TO_AVERAGE = 12
_MOST_BREAKS = 60


@dataclass(frozen=True)
class _Series:
    """The rounds' values within the scale, and which of them each line stands for."""

    values: Array
    tuned: Mask
    baseline: Mask
    held: Mask
    expected: Array | None
    """In a run with context, what the baseline would have given in each round."""


def timeline(
    rounds: Rounds,
    history: History,
    clock: Clock,
    happened: Sequence[Happening],
    usual: float | None,
) -> Section:
    """Draw the rounds as they were measured, their averages, and what went wrong or changed.

    `usual` is the baseline's metric, which is drawn if no round of the tuning measured it.
    """
    title, count, metric = "The metric over time", len(rounds.arms), history.metric
    if not count:
        return Section("timeline", title, "No round has ended yet.")
    measured = ~np.isnan(rounds.values)
    telling = measured & rounds.telling
    scale = Scale.of(rounds.arms[measured], rounds.values[measured])
    values, own = np.clip(rounds.values, scale.low, scale.high), rounds.arms == BASELINE
    series = _Series(values, telling & ~own, telling & own, measured & ~telling, history.expected)
    beyond = measured & (values != rounds.values)
    if history.expected is not None or series.baseline.sum() >= _FEWEST_TO_AVERAGE:
        usual = None
    elif series.baseline.any():
        usual = float(values[series.baseline].mean())
    ends = [scale.low, scale.high, *([] if usual is None else [usual])]
    span = min(ends), max(ends)
    # A few very low rounds are no reason for a logarithm, which would flatten the gain.
    if rulers.needs_log(*span) and not rulers.needs_log(np.nanquantile(values, 0.1), span[1]):
        span = 0.0, span[1]
    breaks = _breaks(rounds, clock)

    def paint(axes: Axes, narrow: bool) -> None:
        rulers.time_axis(axes, clock, narrow)
        rulers.metric_axis(axes, *span, 20)
        axes.set_ylabel(with_unit(metric, 19))
        if not measured.any():
            axes.set_yticks([])
        _draw(axes, series, clock, breaks, 40 if narrow else 100)
        if usual is not None:
            label = "" if series.baseline.any() else "baseline"
            axes.axhline(usual, c=canvas.ORANGE, ls="--", lw=1.6, label=label)
        most, label = _MOST_MARKS // (3 if narrow else 1), "off the scale"
        marks.bad_rounds(axes, rounds, clock, values, most)
        for marker, side in (("^", rounds.values > values), ("v", rounds.values < values)):
            if side.any():
                far = np.flatnonzero(side)[marks.spaced(clock.places[side], clock, most)]
                at = clock.places[far], values[far]
                axes.plot(*at, marker, c=canvas.GREY, ms=5, mfc="none", label=label)
                label = ""
        marks.changes(axes, history.changes, clock, most)
        marks.bands(axes, rounds, clock, happened)
        marks.lanes(axes, rounds, clock, 250)
        canvas.legend(axes, narrow)

    reading = _reading(history, series)
    notes = [f"{'Higher' if metric.direction == 'maximize' else 'Lower'} is better."]
    if series.tuned.sum() >= _FEWEST_TO_AVERAGE:
        notes.append("Dots are single rounds, and lines are their averages.")
        if series.expected is not None and series.baseline.any():
            notes.append("The baseline's line is an estimate for the same load and workload.")
    if series.held.any():
        notes.append("Held rounds and controls count in no line, and in no picture below.")
    if series.tuned.sum() > _MOST_DOTS:
        notes.append(f"The dots and marks are a sample; the lines use all {count:,} rounds.")
    if len(clock.pauses):
        notes.append("A long time with no rounds is drawn shorter than it was.")
    if beyond.any():
        ends = [np.nanmin(rounds.values), np.nanmax(rounds.values)]
        low, high = (show_amount(float(end), fit(metric.unit, 20)) for end in ends)
        notes.append(
            f"Off the scale, and counted as if at its edge: {counted(int(beyond.sum()), 'round')}. "
            f"The whole range is {low} to {high}."
        )
    alt = f"Chart of {fit(metric.name, 40)} over {counted(count, 'round')}. {reading}"
    taller, eventful = 18 * len(marks.lanes_of(rounds)), bool(happened or series.held.any())
    drawn = canvas.picture(paint, alt, 365 + taller + 65 * eventful, 375 + taller + 20 * eventful)
    return Section("timeline", title, reading, drawn, " ".join(notes), (), listed(happened, clock))


def _sample(chosen: Mask, most: int) -> Labels:
    """Pick rounds at random, since every nth could fall in step with a cycling workload."""
    places = np.flatnonzero(chosen)
    return np.sort(np.random.default_rng(0).choice(places, min(most, len(places)), replace=False))


def _breaks(rounds: Rounds, clock: Clock) -> Labels:
    """Return the rounds at which a line starts anew: after a pause, a hold or a new workload."""
    places = np.flatnonzero(rounds.telling)
    skipped = np.diff(places) > max(4 * (rounds.hosts.max() + 1), len(rounds.arms) / 200)
    switches = places[1:][np.diff(rounds.workloads[places]) != 0]
    breaks = np.union1d(clock.pauses, places[1:][skipped])
    return np.union1d(breaks, switches) if len(switches) <= _MOST_BREAKS else breaks


def _draw(axes: Axes, series: _Series, clock: Clock, breaks: Labels, points: int) -> None:
    values, tuned, expected = series.values, series.tuned, series.expected
    # A metric that follows the load needs a finer line than one that is only noisy.
    fine = 1 if expected is None else 4

    def line(values: Array, chosen: Mask, most: int, *style: str) -> bool:
        places = np.flatnonzero(chosen)
        if len(places) < _FEWEST_TO_AVERAGE:
            return False
        size = max(4, len(places) / most, len(places) ** 0.5 / fine)
        path = []
        for stretch in filter(len, np.split(places, np.searchsorted(places, breaks))):
            parts = np.array_split(stretch, max(min(2, len(stretch)), int(len(stretch) / size)))
            path += [(clock.places[part].mean(), values[part].mean()) for part in parts]
            path.append((np.nan, np.nan))
        dashes, colour, label = style
        axes.plot(*np.array(path).T, dashes, c=colour, lw=2.2, zorder=3, label=label)
        return True

    def dots(chosen: Mask, most: int, lined: bool, alpha: float, *style: str) -> None:
        if len(own := _sample(chosen, most)):
            (marker, colour, label), few = style, chosen.sum() < _FEWEST_TO_AVERAGE and not lined
            (drawn,) = axes.plot(clock.places[own], values[own], marker, c=colour, mew=0)
            drawn.set(ms=6 if few else 3.5, alpha=1 if few else alpha, label="" if lined else label)

    lined = line(values, tuned, points, "-", canvas.BLUE, "tuned")
    dots(tuned, min(_MOST_DOTS, 10 * points), lined, 0.3, "o", canvas.BLUE, "tuned")
    dashed = "--", canvas.ORANGE, "baseline"
    if expected is None:
        lined = line(values, series.baseline, points // 2, *dashed)
    else:
        lined = line(expected, tuned & ~np.isnan(expected), points, *dashed)
    dots(series.baseline, points, lined, 0.7, "D", canvas.ORANGE, "baseline")
    dots(series.held, 2 * points, False, 0.6, "s", canvas.GREY, "held or control")


def _reading(history: History, series: _Series) -> str:
    def mean(chosen: Mask, values: Array = series.values) -> str:
        return show_amount(float(values[chosen].mean()), fit(history.metric.unit, 20))

    tuned, baseline = series.tuned, series.baseline
    if not tuned.any():
        return "No tuned configuration has been measured yet."
    order, count = np.cumsum(tuned), int(tuned.sum())
    few = count < _FEWEST_TO_AVERAGE
    late = np.ones_like(tuned) if few else order > count - count // 4
    if series.expected is not None:
        which = "The tuned rounds" if few else "In the last quarter, the tuned rounds"
        if not (known := tuned & late & ~np.isnan(series.expected)).any():
            return f"{which} averaged {mean(tuned & late)}."
        return (
            f"{which} averaged {mean(known)}, where the baseline would have given about "
            f"{mean(known, series.expected)} under the same load and workload."
        )
    if few:
        text = f"The {counted(count, 'tuned round')} so far averaged {mean(tuned)}"
    else:
        text = (
            f"The tuned rounds averaged {mean(tuned & (order <= count // 4))} in the first "
            f"quarter and {mean(tuned & late)} in the last"
        )
    if len(history.changes):
        text = f"Across {counted(len(history.changes), 'change')} of workload, t{text[1:]}"
    # Only rounds of the same period compare fairly on a system that drifts.
    if (baseline & late).any():
        return f"{text}, while the baseline averaged {mean(baseline & late)}."
    return f"{text}."
