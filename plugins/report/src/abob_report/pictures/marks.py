"""What the timeline shows besides the metric: holds, pauses, bad rounds and workloads."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from abob_core import Array, Labels, Mask
from abob_report.analysis.rounds import BREACH, MISSING, REFUSED, REST, Rounds
from abob_report.clock import Clock
from abob_report.happenings import Happening
from abob_report.pictures import canvas

MOST_LANES = 6
_MOST_LINES = 0.2
"""Of the marks that there is room for. More lines would hide the rounds."""
_COLUMNS = 400
_LANE = 17
"""Points."""
_BANDS: dict[str, dict[str, Any]] = {
    "rest": {"label": "off-hours", "fc": canvas.PALE, "ec": "none"},
    "pause": {"label": "no rounds", "fc": "white", "ec": "#c3c9d1", "hatch": "xx"},
    "quiet": {"label": "quiet, held", "fc": "#e3f2fb", "ec": canvas.SKY, "hatch": ".."},
    "incident": {"label": "incident, held", "fc": "#fbe6d9", "ec": "#eba97c", "hatch": "//"},
}


def spaced(places: Array, clock: Clock, most: int) -> Labels:
    """Pick one of `places` in each stretch of the axis, so that a lone one is never lost."""
    return np.unique(places * most // clock.places[-1], return_index=True)[1]


def _bars(clock: Clock, starts: Array, ends: Array) -> list[tuple[float, float]]:
    """Merge stretches into the start and the width of bars that are wide enough to be seen."""
    width = clock.places[-1] / _COLUMNS
    first = np.minimum(starts // width, _COLUMNS - 1).astype(np.intp)
    after = np.clip(ends // width, first + 1, _COLUMNS).astype(np.intp)
    opened, closed = (np.bincount(edge, minlength=_COLUMNS + 1) for edge in (first, after))
    edges = np.flatnonzero(np.diff(np.cumsum(opened - closed) > 0, prepend=False)) * width
    return [(left, right - left) for left, right in edges.reshape(-1, 2)]


def _stretches(clock: Clock, chosen: Mask) -> list[tuple[float, float]]:
    starts = np.r_[clock.places[0], clock.places[:-1]]
    starts[clock.pauses] = clock.places[clock.pauses]
    return _bars(clock, starts[chosen], clock.places[chosen])


def bands(axes: Axes, rounds: Rounds, clock: Clock, happened: Sequence[Happening]) -> None:
    """Shade the times in which nothing was explored, and mark where the system went down."""
    edge = axes.get_xaxis_transform()
    for kind, style in _BANDS.items():
        spans = np.array([(h.first, h.last) for h in happened if h.kind == kind], np.intp)
        bars = _bars(clock, *clock.places[spans.reshape(-1, 2).T])
        if bars := _stretches(clock, rounds.roles == REST) if kind == "rest" else bars:
            # One host's hold leaves the others exploring, so it gets a strip at the foot.
            height = 0.07 if rounds.hosts.any() and kind in ("quiet", "incident") else 1
            axes.broken_barh(bars, (0, height), transform=edge, lw=0, zorder=0, **style)
    if len(falls := clock.places[[h.first for h in happened if h.kind == "down"]]):
        falls = falls[spaced(falls, clock, 50)]
        top = np.full(len(falls), 0.97)
        axes.plot(
            falls, top, "v", c=canvas.RED, mec=canvas.INK, ms=9, transform=edge, label="went down"
        )


def bad_rounds(axes: Axes, rounds: Rounds, clock: Clock, values: Array, most: int) -> None:
    """Mark the bad rounds, but for those of an incident, which has its band."""
    edge, own = axes.get_xaxis_transform(), ~rounds.blameless

    def marks(chosen: Mask) -> tuple[Array, Array]:
        kept = np.flatnonzero(chosen)[spaced(clock.places[chosen], clock, most)]
        return clock.places[kept], values[kept]

    if (breached := own & (rounds.outcomes == BREACH)).any():
        axes.plot(*marks(breached & ~np.isnan(values)), **canvas.HARM, label="guard breach")
        unseen = marks(breached & np.isnan(values))[0]
        axes.plot(unseen, np.full(len(unseen), 0.025), **canvas.HARM, transform=edge)
    if len(lost := marks(own & np.isin(rounds.outcomes, (REFUSED, MISSING)))[0]):
        foot = np.full(len(lost), 0.02)
        axes.plot(lost, foot, "|", c=canvas.INK, ms=9, transform=edge, label="failed round")


def changes(axes: Axes, steps: Labels, clock: Clock, most: int) -> None:
    """Draw a line at each change that the learner detected, or ticks along the top for many."""
    places = clock.places[np.maximum(steps - 1, 0)]
    if len(places := places[spaced(places, clock, most)]):
        start, edge = 0 if len(places) <= _MOST_LINES * most else 0.94, axes.get_xaxis_transform()
        style: dict[str, Any] = {"colors": canvas.PURPLE, "linestyles": ":", "lw": 2}
        axes.vlines(places, start, 1, label="workload change", transform=edge, **style)


def lanes_of(rounds: Rounds) -> list[int]:
    """Return the busiest workloads, if there are several."""
    counts = np.bincount(rounds.workloads)
    busiest = [int(n) for n in np.argsort(-counts, kind="stable")[:MOST_LANES] if counts[n]]
    return sorted(busiest) if len(busiest) > 1 else []


def lanes(axes: Axes, rounds: Rounds, clock: Clock, height: float) -> None:
    """Show above a plot about `height` points tall when each workload ran."""
    if not (numbers := lanes_of(rounds)):
        return
    above = axes.inset_axes((0, 1.02, 1, len(numbers) * _LANE / height))
    for lane, number in enumerate(numbers):
        bars = _stretches(clock, (rounds.workloads == number) & (rounds.outcomes <= BREACH))
        above.broken_barh(bars, (lane - 0.3, 0.6), fc=canvas.GREY, lw=0)
    above.set(xlim=axes.get_xlim(), ylim=(len(numbers) - 0.5, -0.5), xticks=[])
    above.set_yticks(range(len(numbers)), [f"workload {number}" for number in numbers])
    above.tick_params(length=0)
    above.spines[:].set_visible(False)
    above.grid(axis="y")
