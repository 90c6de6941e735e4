"""Regret, which only a replayed or simulated run can know."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from abob_core import Metric
from abob_core.driving import show_amount
from abob_report.pictures import canvas, rulers
from abob_report.pictures.canvas import Section
from abob_report.text import fit


def regret(curve: Sequence[Sequence[float]], metric: Metric) -> Section:
    """Draw rows of (step, fixed, dynamic), as a run's conclusion holds them."""
    if not curve:
        return Section("regret", "Regret", "Regret is worked out when the run stops.")
    steps, fixed, dynamic = np.array([(0, 0, 0), *curve], dtype=float).T

    def paint(axes: Axes, narrow: bool) -> None:
        axes.plot(steps, fixed, c=canvas.BLUE, lw=2.2, label="best fixed")
        axes.plot(steps, dynamic, "--", c=canvas.RED, lw=2.2, label="best of each moment")
        rulers.rounds_axis(axes, int(steps[-1]), narrow)
        rulers.metric_axis(axes, min(*fixed, *dynamic), max(*fixed, *dynamic), 17)
        axes.set_ylabel(f"regret ({fit(metric.unit or metric.name, 7)}, summed)")
        canvas.legend(axes, narrow)

    unit, half = fit(metric.unit, 20), len(steps) // 2
    reading = f"Against the best fixed configuration, regret came to {show_amount(fixed[-1], unit)}"
    if steps[half] < steps[-1]:
        early = fixed[half] / steps[half]
        late = (fixed[-1] - fixed[half]) / (steps[-1] - steps[half])
        reading += (
            f": {show_amount(early, unit)} a round in the first half, and "
            f"{show_amount(late, unit)} in the second"
        )
    note = (
        "Regret is what was lost against the best fixed configuration in hindsight, or against "
        "the best of each moment. A curve that flattens has stopped losing."
    )
    drawn = canvas.picture(paint, f"Chart of regret over the rounds. {reading}.", 290, 300)
    return Section("regret", "Regret", f"{reading}.", drawn, note)
