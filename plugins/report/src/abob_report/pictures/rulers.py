"""The ticks and labels of the three kinds of axis: rounds, the metric, and a knob."""

from collections.abc import Sequence

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis

from abob_core import Choice, Int
from abob_report.analysis.dials import Dial
from abob_report.text import fit, numbers, setting, width

_LOG_FROM = 30
"""A positive metric whose ends are this many times apart gets a logarithmic axis."""


class Brief(ticker.Formatter):
    """Writes ticks in full, with no offset or power of ten hidden in a corner."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        """Write one number."""
        return numbers([x])[0]

    def format_ticks(self, values: list[float]) -> list[str]:
        """Write all of an axis's numbers alike."""
        return numbers([float(value) for value in values])


def needs_log(low: float, high: float) -> bool:
    """Say whether a range is better shown by its logarithm."""
    return low > 0 and high > _LOG_FROM * low


def padded(low: float, high: float, share: float = 0.06) -> tuple[float, float]:
    """Widen a range a little, and one that is a single point enough to be seen."""
    if needs_log(low, high):
        factor = float(np.exp(min(share * (np.log(high) - np.log(low)), 20)))
        return low / factor, high * factor
    size = max(abs(low), abs(high))
    room = share * (high - low) if high - low > 1e-11 * size else 0.1 * size or 1.0
    return low - room, high + room


def number_axis(axis: Axis, most: int = 5) -> None:
    """Give an axis round ticks, having set its scale and its limits."""
    if axis.get_scale() == "log":
        axis.set_major_locator(ticker.FixedLocator(_log_ticks(*axis.get_view_interval(), most + 1)))
        axis.set_minor_locator(ticker.NullLocator())
    else:
        axis.set_major_locator(ticker.MaxNLocator(most, steps=[1, 2, 5, 10]))
    axis.set_major_formatter(Brief())


def _log_ticks(low: float, high: float, most: int) -> list[float]:
    powers = range(int(np.floor(np.log10(low))), int(np.log10(high)) + 1)
    for leads in ((1, 2, 5), (1, 3), (1,)):
        ticks = [t for p in powers for lead in leads if low <= (t := float(f"{lead}e{p}")) <= high]
        if len(ticks) <= most:
            break
    return ticks[:: -(-len(ticks) // most) or 1]


def metric_axis(axes: Axes, low: float, high: float, upright: bool = True) -> None:
    """Make an axis span these values of the metric."""
    scale = "log" if needs_log(low, high) else "linear"
    if upright:
        axes.set(yscale=scale, ylim=padded(low, high))
    else:
        axes.set(xscale=scale, xlim=padded(low, high))
    number_axis(axes.yaxis if upright else axes.xaxis, 6 if upright else 3)
    axes.grid(axis="y" if upright else "x")


def rounds_axis(axes: Axes, rounds: int, narrow: bool) -> None:
    """Count the rounds from 1 along the bottom."""
    axes.set_xlim(0.5 - rounds * 0.01, rounds * 1.01 + 0.5)
    whole = ticker.MaxNLocator(4 if narrow else 9, integer=True, steps=[1, 2, 5, 10], min_n_ticks=1)
    axes.xaxis.set_major_locator(whole)
    axes.xaxis.set_major_formatter(Brief())
    axes.set_xlabel("time (rounds)")


def knob_axis(axes: Axes, dial: Dial, ems: float, upright: bool = False) -> None:
    """Label an axis that is about `ems` long with a knob's name and values."""
    axis = axes.yaxis if upright else axes.xaxis
    slanted = not dial.ordered and not upright and _crowded(dial.values, ems)
    for most in range(min(len(dial.values), int(ems / 1.7)), 1, -1):
        values, labels = _marks(dial, most)
        if upright or slanted or not _crowded(labels, ems):
            break
    spots = [dial.place(value) or 0.0 for value in values]
    axis.set_ticks(spots, labels, rotation=90 if slanted else 0)
    axes.set(**{"ylim" if upright else "xlim": (0, 1)})
    log = not dial.stepped and not isinstance(dial.knob, Choice) and dial.knob.log
    suffix = " (log scale)" if log else ""
    axis.set_label_text(fit(dial.knob.name, ems - width(suffix)) + suffix)


def _crowded(labels: Sequence[object], ems: float) -> bool:
    return (max(width(fit(label, 7)) for label in labels) + 0.3) * len(labels) > ems


def _marks(dial: Dial, most: int) -> tuple[Sequence[object], list[str]]:
    knob = dial.knob
    if dial.stepped or isinstance(knob, Choice):
        values = dial.values[:: -(-len(dial.values) // most)]
        if not dial.ordered:
            return values, [fit(setting(value), 7) for value in values]
        exact = [setting(value, 3) for value in values]
        brief = max(map(len, exact)) <= 6 and len(set(exact)) == len(exact)
        return values, exact if brief else numbers([float(value) for value in values])
    if knob.log and knob.high >= 10 * knob.low:
        ticks = _log_ticks(knob.low, knob.high, most)
    else:
        locator = ticker.MaxNLocator(min(most, 6), integer=isinstance(knob, Int), steps=[1, 2, 5])
        ticks = [float(tick) for tick in locator.tick_values(knob.low, knob.high)]
    ticks = [tick for tick in ticks if knob.low <= tick <= knob.high] or [knob.low, knob.high]
    return ticks, numbers(ticks)
