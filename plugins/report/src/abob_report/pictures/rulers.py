"""The ticks and labels of the three kinds of axis: rounds, the metric, and a knob."""

from collections.abc import Sequence

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis, YAxis

from abob_core import Choice, Int
from abob_report.analysis.dials import Dial
from abob_report.clock import Clock
from abob_report.text import fit, numbers, setting, width, wrapped

_LOG_FROM = 30
"""A positive metric whose ends are this many times apart gets a logarithmic axis."""


def needs_log(low: float, high: float) -> bool:
    """Say whether a range is better shown by its logarithm."""
    return low > 0 and high > _LOG_FROM * low


def padded(low: float, high: float, share: float = 0.06) -> tuple[float, float]:
    """Widen a range a little, and one that is a single point enough to be seen."""
    if needs_log(low, high):
        factor = float(np.exp(min(share * (np.log(high) - np.log(low)), 20)))
        return max(low / factor, 1e-307), high * factor
    size = max(abs(low), abs(high))
    room = share * (high - low) if high - low > 1e-11 * size else 0.1 * size or 1.0
    return low - room, high + room


def number_axis(axis: Axis, ems: float, whole: bool = False) -> None:
    """Give an axis about `ems` long as many round ticks as fit, once it has its limits.

    They are written in full, with no offset or power of ten hidden in a corner.
    """
    low, high = axis.get_view_interval()
    for most in range(8, 0, -1):
        if axis.get_scale() == "log":
            ticks = _log_ticks(low, high, most)
        else:
            ticks = _even_ticks(low, high, most, whole)
        labels = numbers(ticks)
        each = 2.2 if isinstance(axis, YAxis) else max(map(width, labels), default=0) + 1
        if each * (len(ticks) + 0.5) <= ems:
            break
    axis.set_ticks(ticks, labels)
    axis.set_minor_locator(ticker.NullLocator())


def _even_ticks(low: float, high: float, most: int, whole: bool) -> list[float]:
    steps = [1, 2, 5, 10] if whole else [1, 2, 2.5, 5, 10]
    locator = ticker.MaxNLocator(most, integer=whole, steps=steps, min_n_ticks=1)
    return [float(tick) for tick in locator.tick_values(low, high) if low <= tick <= high]


def _log_ticks(low: float, high: float, most: int) -> list[float]:
    powers = range(int(np.floor(np.log10(low))), int(np.log10(high)) + 1)
    for leads in ((1, 2, 5), (1, 3), (1,)):
        ticks = [t for p in powers for lead in leads if low <= (t := float(f"{lead}e{p}")) <= high]
        if len(ticks) <= most:
            break
    return ticks[:: -(-len(ticks) // most) or 1]


def metric_axis(axes: Axes, low: float, high: float, ems: float, upright: bool = True) -> None:
    """Make an axis about `ems` long span these values of the metric."""
    scale = "log" if needs_log(low, high) else "linear"
    if upright:
        axes.set(ylim=padded(low, high), yscale=scale)
    else:
        axes.set(xlim=padded(low, high), xscale=scale)
    number_axis(axes.yaxis if upright else axes.xaxis, ems)
    axes.grid(axis="y" if upright else "x")


def rounds_axis(axes: Axes, rounds: int, narrow: bool) -> None:
    """Count the rounds from 1 along the bottom."""
    axes.set_xlim(0.5 - rounds * 0.01, rounds * 1.01 + 0.5)
    number_axis(axes.xaxis, 18 if narrow else 60, whole=True)
    axes.set_xlabel("time (rounds)")


def time_axis(axes: Axes, clock: Clock, narrow: bool) -> None:
    """Put the local time along the bottom, or else count the rounds."""
    if clock.times is None:
        rounds_axis(axes, len(clock.places), narrow)
        return
    length = clock.places[-1]
    axes.set_xlim(-0.01 * length, 1.01 * length)
    axes.set_xticks(*clock.ticks((3 if length < 180 else 4) if narrow else 10))
    axes.set_xlabel(f"time ({fit(clock.zone, 12)})")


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
    notes = ", ".join(filter(None, [fit(dial.knob.unit, 6), "log scale" * log]))
    suffix = notes and f" ({notes})"
    axis.set_label_text(wrapped(dial.knob.name + suffix, ems))


def _crowded(labels: Sequence[object], ems: float) -> bool:
    return (max(width(fit(label, 7)) for label in labels) + 0.3) * len(labels) > ems


def _marks(dial: Dial, most: int) -> tuple[Sequence[object], list[str]]:
    knob = dial.knob
    if dial.stepped or isinstance(knob, Choice):
        values = dial.values[:: -(-len(dial.values) // most)]
        if dial.apart or not dial.ordered:
            return values, [fit(setting(value), 7) for value in values]
        exact = [setting(value, 3) for value in values]
        brief = max(map(len, exact)) <= 6 and len(set(exact)) == len(exact)
        return values, exact if brief else numbers([float(value) for value in values])
    if knob.log and knob.high >= 10 * knob.low:
        ticks = _log_ticks(knob.low, knob.high, most)
    else:
        ticks = _even_ticks(knob.low, knob.high, min(most, 8), isinstance(knob, Int))
    ticks = ticks or [knob.low, knob.high]
    apart = dial.values[: dial.apart]
    return [*apart, *ticks], [*(fit(setting(value), 4) for value in apart), *numbers(ticks)]
