"""The landscape of a space in which only one knob varies."""

import numpy as np
from matplotlib.axes import Axes

from abob_core import Config, Labels
from abob_core.driving import show_amount
from abob_report.analysis.effects import Estimates
from abob_report.analysis.history import History
from abob_report.pictures import canvas, rulers
from abob_report.pictures.allocation import busiest
from abob_report.pictures.canvas import Section
from abob_report.text import counted, fit, setting, with_unit

_MOST_DOTS = 600
_MOST_BANDS = 64


def profile(
    history: History, found: Estimates, best: int | None, baseline: Config | None, harmed: Labels
) -> Section:
    """Draw each arm's metric along the knob, over a band for each cluster."""
    (dial,) = found.dials
    places, means = dial.spots[dial.index], found.means
    low, high = float(np.nanmin(means)), float(np.nanmax(means))
    order = np.argsort(places, kind="stable")
    starts = np.flatnonzero(np.diff(history.clusters[order])) + 1
    banded = 0 < len(starts) < _MOST_BANDS
    original = dial.place(baseline[dial.knob.name]) if baseline else None

    def paint(axes: Axes, narrow: bool) -> None:
        edge = axes.get_xaxis_transform()
        if banded:
            edges = np.r_[0, (places[order][starts - 1] + places[order][starts]) / 2, 1]
            named = busiest(history.clusters, history, best)
            for band, cluster in enumerate(history.clusters[order][np.r_[0, starts]]):
                left, right = edges[band : band + 2]
                if band % 2:
                    label = "clusters" if band == 1 else ""
                    axes.axvspan(left, right, color=canvas.PALE, lw=0, zorder=0, label=label)
                if cluster in named and right - left > (0.075 if narrow else 0.025):
                    axes.text((left + right) / 2, 1.02, str(cluster), ha="center", transform=edge)
        dots = found.tried[:: -(-len(found.tried) // _MOST_DOTS)]
        size = 7 if len(dots) < 40 else 4
        axes.plot(places[dots], means[dots], "o", c=canvas.BLUE, ms=size, mew=0, label="measured")
        if best is not None:
            axes.plot(places[best], means[best], **canvas.BEST, label="best")
        if original is not None:
            axes.axvline(original, c=canvas.ORANGE, ls="--", lw=2, label="baseline")
        if len(crossed := np.unique(places[harmed].round(2))):
            foot = np.full(len(crossed), 0.025)
            axes.plot(crossed, foot, **canvas.HARM, transform=edge, label="breach or failure")
        rulers.knob_axis(axes, dial, 19 if narrow else 60)
        rulers.metric_axis(axes, low, high, 19)
        axes.set_ylabel(with_unit(history.metric, 17))
        canvas.legend(axes, narrow)

    top = int((np.nanargmax if history.metric.direction == "maximize" else np.nanargmin)(means))
    name, metric = fit(dial.knob.name, 60), fit(history.metric.name, 30)
    ends = " to ".join(show_amount(end, fit(history.metric.unit, 20)) for end in (low, high))
    at = fit(setting(dial.values[dial.index[top]], unit=dial.knob.unit), 20)
    reading = f"Over {name}, {metric} runs from {ends}, and measured best at {at}."
    if low == high:
        reading = f"Over {name}, {metric} is the same wherever measured."
    note = f"{len(found.tried):,} of {counted(len(history.space), 'configuration')} measured."
    note += " Drift is taken out." + (" Each band is a cluster." if banded else "")
    note = " ".join([note, *history.period()])
    taller = 0 if dial.ordered else 70
    drawn = canvas.picture(paint, f"Chart of the landscape. {reading}", 340 + taller, 340 + taller)
    return Section("landscape", f"The landscape{history.heading}", reading, drawn, note)
