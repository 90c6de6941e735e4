"""Where the rounds went over time."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from abob_core import Labels, Mask
from abob_core.driving import BASELINE
from abob_report.analysis.history import History
from abob_report.clock import Clock
from abob_report.pictures import canvas, rulers
from abob_report.pictures.canvas import Section

_MOST_ROWS = 8


def busiest(groups: Labels, history: History, best: int | None) -> list[int]:
    """Return the groups of arms with the most rounds, the best arm's always among them."""
    counts = np.bincount(groups[history.arms[history.arms != BASELINE]], minlength=groups.max() + 1)
    ranked = [int(group) for group in np.argsort(-counts, kind="stable") if counts[group]]
    shown = ranked[:_MOST_ROWS]
    if best is not None and groups[best] not in shown:
        shown[_MOST_ROWS - 1 :] = [int(groups[best])]
    return shown


def allocation(history: History, best: int | None, clock: Clock, chosen: Mask) -> Section:
    """Draw each cluster's share of the rounds; or each arm's, where there is one cluster.

    Only the rounds that the learner or chance has `chosen` count.
    """
    title, rounds = "Where the rounds went", int(chosen.sum())
    arms, places = history.arms[chosen], clock.places[chosen]
    tuned = arms != BASELINE
    if not tuned.any():
        return Section("allocation", title, "No configuration has been tried yet.")
    clustered = history.clusters.max() > 0
    noun = "cluster" if clustered else "arm"
    groups = history.clusters if clustered else np.arange(len(history.space))
    shown = busiest(groups, history, best)
    row_of = np.full(groups.max() + 1, len(shown))
    row_of[shown] = np.arange(len(shown))
    rows = np.where(tuned, row_of[groups[arms]], len(shown) + 1)
    names = [f"★ {g}" if best is not None and g == groups[best] else str(g) for g in shown]
    names += ["others", "baseline"]
    used = np.unique(rows)

    def paint(axes: Axes, narrow: bool) -> None:
        columns = min(rounds, 24 if narrow else 60, max(10, rounds // 8))
        edges = np.linspace(0, clock.places[-1], columns + 1)
        edges = edges.round() + 0.5 if clock.times is None else edges
        bins = [np.arange(len(names) + 1) - 0.5, edges]
        counts = np.histogram2d(rows, places, bins)[0][used]
        shares = 100 * counts / np.ma.masked_equal(counts.sum(axis=0), 0)
        lanes = np.arange(len(used) + 1) - 0.5
        mesh = axes.pcolormesh(edges, lanes, shares, cmap="Blues", vmin=0, ec="face", lw=0.4)
        axes.hlines(lanes, edges[0], edges[-1], "white", lw=2)
        axes.set_yticks(range(len(used)), [names[row] for row in used])
        axes.set(ylim=(lanes[-1], lanes[0]), ylabel=f"{noun} (number)")
        axes.tick_params(axis="y", length=0)
        axes.spines["left"].set_visible(False)
        rulers.time_axis(axes, clock, narrow)
        side: dict[str, Any] = (
            {"location": "top", "aspect": 22} if narrow else {"aspect": 16, "pad": 0.015}
        )
        bar = axes.figure.colorbar(mesh, **side)
        rulers.number_axis(bar.ax.xaxis if narrow else bar.ax.yaxis, 14, whole=True)
        bar.set_label("share of rounds (%)")

    reading = _reading(rows[tuned], shown, noun, None if best is None else int(groups[best]))
    alt = f"Heat map of each {noun}'s share of the rounds over time. {reading}"
    height = max(130, 24 * len(used)) + 75
    drawn = canvas.picture(paint, alt, height + 60, height)
    meaning = "a group of similar configurations" if clustered else "one configuration"
    note = f"Each {noun} is {meaning}. The darker a row, the more of the rounds it took."
    star = " The star marks the best configuration's row." if best is not None else ""
    return Section("allocation", title, reading, drawn, note + star)


def _reading(rows: Labels, shown: list[int], noun: str, best: int | None) -> str:
    quarter = len(rows) // 4 if len(rows) >= 20 else len(rows)
    early, late = (
        np.bincount(part, minlength=len(shown))[: len(shown)] / quarter
        for part in (rows[:quarter], rows[-quarter:])
    )
    row = int(late.argmax())
    holds = ", which holds the best configuration," if shown[row] == best else ""
    start = f"{noun.capitalize()} {shown[row]}{holds} took {late[row]:.0%} of the tuned rounds"
    if quarter == len(rows):
        return f"{start}."
    return f"{start} in the last quarter, against {early[row]:.0%} in the first."
