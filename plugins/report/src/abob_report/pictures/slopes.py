"""The Lipschitz check: the slopes between neighbours, real against shuffled."""

import numpy as np
from matplotlib.axes import Axes

from abob_core import Metric
from abob_report.analysis.smoothness import Smoothness
from abob_report.pictures import canvas, rulers
from abob_report.pictures.canvas import Section
from abob_report.text import fit


def slopes(found: Smoothness, metric: Metric, clustered: bool) -> Section:
    """Draw the two distributions on one axis. Clusters are spoken of only if the run had any."""
    title = "Do nearby configurations perform alike?"
    if found.verdict == "unknown":
        return Section("lipschitz", title, found.reading(clustered))
    both = found.real_slopes, found.shuffled_slopes
    end = max(float(np.quantile(s, 0.95)) for s in both) or max(float(s.max()) for s in both) or 1
    edges = np.linspace(0, end, int(np.clip(2 * len(both[0]) ** 0.5, 6, 30)) + 1)
    real, shuffled = (100 * np.histogram(np.minimum(s, end), edges)[0] / len(s) for s in both)

    def paint(axes: Axes, narrow: bool) -> None:
        axes.stairs(real, edges, fill=True, color=canvas.BLUE, alpha=0.8, label="real")
        axes.stairs(shuffled, edges, color=canvas.ORANGE, lw=2.4, ls="--", label="shuffled")
        unit = fit(metric.unit or metric.name, 7 if narrow else 24)
        axes.set(xlabel=f"slope ({unit} per knob range)", ylabel="configurations (%)")
        axes.set_xlim(0, end * 1.02)
        rulers.number_axis(axes.xaxis, 20 if narrow else 60)
        rulers.number_axis(axes.yaxis, 14)
        axes.grid(axis="y")
        canvas.legend(axes, narrow)

    alt = (
        f"Histogram of the slopes between neighbours, real and shuffled. {found.reading(clustered)}"
    )
    note = [
        "This is the Lipschitz check: on a smooth landscape the real slopes lie nearer 0 than "
        "those of the same values shuffled. The last bar includes all that are steeper.",
        *found.figures(metric),
    ]
    drawn = canvas.picture(paint, alt, 270, 280)
    return Section("lipschitz", title, found.reading(clustered), drawn, " ".join(note))
