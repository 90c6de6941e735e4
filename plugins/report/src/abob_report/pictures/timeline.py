"""The metric over time, against the baseline."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from abob_core import Array, Labels, Mask
from abob_core.driving import BASELINE, show_amount
from abob_report.analysis.history import History
from abob_report.analysis.scale import Scale
from abob_report.pictures import canvas, rulers
from abob_report.pictures.canvas import Section
from abob_report.text import counted, fit, with_unit

_MOST_DOTS = 1000
_MOST_MARKS = 150
_MOST_LINES = 30
_FEWEST_TO_AVERAGE = 12


def timeline(history: History, scale: Scale, usual: float | None) -> Section:
    """Draw the rounds, their running averages, and what went wrong or changed.

    `usual` is the baseline's metric, which is drawn if no round of the tuning measured it.
    """
    title, rounds = "The metric over time", len(history.arms)
    if not rounds:
        return Section("timeline", title, "No round has ended yet.")
    values = np.clip(history.values, scale.low, scale.high)
    tuned = history.measured & (history.arms != BASELINE)
    baseline = history.measured & (history.arms == BASELINE)
    beyond = history.measured & (values != history.values)
    if baseline.any():
        usual = float(values[baseline].mean()) if baseline.sum() < _FEWEST_TO_AVERAGE else None
    ends = [scale.low, scale.high, *([] if usual is None else [usual])]
    span = min(ends), max(ends)
    # A few very low rounds are no reason for a logarithm, which would flatten the gain.
    if rulers.needs_log(*span) and not rulers.needs_log(np.nanquantile(values, 0.1), span[1]):
        span = 0.0, span[1]

    def paint(axes: Axes, narrow: bool) -> None:
        rulers.rounds_axis(axes, rounds, narrow)
        rulers.metric_axis(axes, *span, 20)
        axes.set_ylabel(with_unit(history.metric, 19))
        if not history.measured.any():
            axes.set_yticks([])
        points = 40 if narrow else 100
        _series(axes, values, tuned, points, "tuned", canvas.BLUE, "o", "-")
        _series(axes, values, baseline, points // 2, "baseline", canvas.ORANGE, "D", "--")
        if usual is not None:
            label = "" if baseline.any() else "baseline"
            axes.axhline(usual, c=canvas.ORANGE, ls="--", lw=1.6, label=label)
        _incidents(axes, history, values, beyond, _MOST_MARKS // (3 if narrow else 1))
        canvas.legend(axes, narrow)

    reading = _reading(history, values, tuned, baseline)
    notes = [f"{'Higher' if history.metric.direction == 'maximize' else 'Lower'} is better."]
    if tuned.sum() >= _FEWEST_TO_AVERAGE:
        notes.append("Dots are single rounds, and lines are their averages.")
    if tuned.sum() > _MOST_DOTS:
        notes.append(f"The dots and marks are a sample; the lines use all {rounds:,} rounds.")
    if beyond.any():
        ends = [np.nanmin(history.values), np.nanmax(history.values)]
        low, high = (show_amount(float(end), fit(history.metric.unit, 20)) for end in ends)
        notes.append(
            f"Off the scale, and counted as if at its edge: {counted(int(beyond.sum()), 'round')}. "
            f"The whole range is {low} to {high}."
        )
    alt = f"Chart of {fit(history.metric.name, 40)} over {counted(rounds, 'round')}. {reading}"
    return Section(
        "timeline", title, reading, canvas.picture(paint, alt, 350, 360), " ".join(notes)
    )


def _sample(chosen: Mask, most: int) -> Labels:
    """Pick rounds at random, since every nth could fall in step with a cycling workload."""
    places = np.flatnonzero(chosen)
    return np.sort(np.random.default_rng(0).choice(places, min(most, len(places)), replace=False))


def _spaced(places: Labels, rounds: int, most: int) -> Labels:
    """Keep one mark in each stretch of the axis, so that a lone one is never thinned away."""
    return places[np.unique(places * most // rounds, return_index=True)[1]]


def _series(
    axes: Axes,
    values: Array,
    chosen: Mask,
    points: int,
    label: str,
    colour: str,
    marker: str,
    dashes: str,
) -> None:
    places = np.flatnonzero(chosen)
    if not len(places):
        return
    few = len(places) < _FEWEST_TO_AVERAGE
    dots = _sample(chosen, min(_MOST_DOTS, 10 * points) if marker == "o" else 2 * points)
    size, alpha = (6.0, 1.0) if few else (3.5, 0.3 if marker == "o" else 0.7)
    (drawn,) = axes.plot(dots + 1, values[dots], marker, c=colour, ms=size, mew=0, alpha=alpha)
    if not few:
        parts = np.array_split(places, min(points, int(len(places) ** 0.5), len(places) // 4))
        x, y = [part.mean() + 1 for part in parts], [values[part].mean() for part in parts]
        (drawn,) = axes.plot(x, y, dashes, c=colour, lw=2.2, zorder=3)
    drawn.set_label(label)


def _incidents(axes: Axes, history: History, values: Array, beyond: Mask, most: int) -> None:
    rounds, edge = len(values), axes.get_xaxis_transform()

    def marks(chosen: Mask) -> Labels:
        return _spaced(np.flatnonzero(chosen), rounds, most)

    if history.breached.any():
        seen, unseen = (marks(history.breached & m) for m in (history.measured, ~history.measured))
        axes.plot(seen + 1, values[seen], **canvas.HARM, label="guard breach")
        axes.plot(unseen + 1, np.full(len(unseen), 0.025), **canvas.HARM, transform=edge)
    if len(lost := marks(history.refused | history.missing)):
        foot = np.full(len(lost), 0.02)
        axes.plot(lost + 1, foot, "|", c=canvas.INK, ms=9, transform=edge, label="failed round")
    label = "off the scale"
    for marker, side in (("^", history.values > values), ("v", history.values < values)):
        if len(far := marks(beyond & side)):
            axes.plot(far + 1, values[far], marker, c=canvas.GREY, ms=5, mfc="none", label=label)
            label = ""
    if len(changes := _spaced(history.changes, rounds, most)):
        # So many lines would hide the rounds, so they shrink to ticks along the top.
        start = 0 if len(changes) <= _MOST_LINES * most / _MOST_MARKS else 0.94
        style: dict[str, Any] = {
            "colors": canvas.PURPLE,
            "linestyles": ":",
            "lw": 2,
            "transform": edge,
        }
        axes.vlines(changes, start, 1, label="workload change", **style)


def _reading(history: History, values: Array, tuned: Mask, baseline: Mask) -> str:
    def mean(chosen: Mask) -> str:
        return show_amount(float(values[chosen].mean()), fit(history.metric.unit, 20))

    if not tuned.any():
        return "No tuned configuration has been measured yet."
    order, count = np.cumsum(tuned), int(tuned.sum())
    if count < _FEWEST_TO_AVERAGE:
        text = f"The {counted(count, 'tuned round')} so far averaged {mean(tuned)}"
        late = np.ones_like(tuned)
    else:
        late = order > count - count // 4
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
