"""Plots of regret. Bands and bars span one standard deviation each way."""

import contextlib
import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from abob_compare.contenders import FLAT
from abob_compare.scores import Score

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ACROSS = 4
_INCHES = 4.4, 3.6
_STYLE: Any = {
    "axes.grid": True,
    "axes.xmargin": 0.08,
    "font.size": 9,
    "grid.alpha": 0.25,
    # Names come from users, so a dollar sign must start no mathematics.
    "text.parse_math": False,
    "text.usetex": False,
}
_LEGEND_ROWS = 4
"""A longer legend goes below the plot."""


@contextlib.contextmanager
def figure(path: Path, panels: int = 1) -> Iterator[list["Axes"]]:
    """Yield some axes side by side, and save them as a picture."""
    import matplotlib
    from matplotlib.figure import Figure

    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        across, down = min(panels, _ACROSS), math.ceil(panels / _ACROSS)
        zoom = 1.5 if panels == 1 else 1
        size = zoom * _INCHES[0] * across, zoom * _INCHES[1] * down
        sheet = Figure(figsize=size, layout="constrained")
        yield [sheet.add_subplot(down, across, place + 1) for place in range(panels)]
        sheet.savefig(path, dpi=100)


def against_steps(axes: "Axes", scores: Sequence[Score]) -> None:
    """Draw each contender's regret as the rounds go by. Flat ones are dashed."""
    from matplotlib.ticker import EngFormatter

    algos = _by_algo(scores)
    # Where each algorithm has two lines, they share a colour and the dashes tell them apart.
    paired = len(algos) > 1 and all(len(own) <= 2 for own in algos.values())
    for place, score in enumerate(scores):
        steps = [0, *next(iter(score.runs.values())).steps]
        curves = np.array([[0.0, *run.fixed] for run in score.runs.values()])
        mean = curves.mean(axis=0)
        shade = list(algos).index(score.contender.algo) if paired else place
        style = "--" if score.contender.clusters == FLAT else ("-", "-.", ":")[shade // 10 % 3]
        axes.plot(steps, mean, style, color=f"C{shade}", label=str(score.contender))
        if len(curves) > 1:
            spread = curves.std(axis=0, ddof=1)
            axes.fill_between(
                steps, mean - spread, mean + spread, color=f"C{shade}", alpha=0.12, linewidth=0
            )
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    label(axes, "steps", "regret")


def against_clusters(axes: "Axes", scores: Sequence[Score]) -> None:
    """Draw each algorithm's final regret by its clusters. A square marks several levels."""
    for place, (algo, own) in enumerate(_by_algo(scores).items()):
        single = [score for score in own if len(score.contender.clusters) == 1]
        if single:
            _bars(axes, sorted(single, key=_leaves), "o-", f"C{place}", algo)
        for score in own:
            if len(score.contender.clusters) > 1:
                _bars(axes, [score], "s", f"C{place}", None if single else algo)
                spot = _leaves(score), score.mean
                axes.annotate(score.contender.levels, spot, (6, 4), textcoords="offset points")
    doubling(axes, map(_leaves, scores))
    label(axes, "clusters (1 is flat)", "regret")


PLOTS: Mapping[str, Callable[["Axes", Sequence[Score]], None]] = {
    "steps": against_steps,
    "clusters": against_clusters,
}


def doubling(axes: "Axes", ticks: Iterable[int]) -> None:
    """Make the x axis logarithmic, and mark these values."""
    marked = sorted(set(ticks))
    axes.set_xscale("log", base=2)
    axes.set_xticks(marked, list(map(str, marked)))
    axes.minorticks_off()


def label(axes: "Axes", across: str, up: str) -> None:
    """Name the axes, and add the legend."""
    axes.set(xlabel=across, ylabel=up)
    if (entries := len(axes.get_legend_handles_labels()[1])) > _LEGEND_ROWS:
        columns = 2 if entries <= 2 * _LEGEND_ROWS else 3
        axes.legend(fontsize=8, loc="upper center", bbox_to_anchor=(0.5, -0.18), ncols=columns)
    else:
        axes.legend(fontsize=8)


def _bars(axes: "Axes", scores: Sequence[Score], style: str, color: str, name: str | None) -> None:
    axes.errorbar(
        [_leaves(score) for score in scores],
        [score.mean for score in scores],
        [score.deviation or 0.0 for score in scores],
        fmt=style,
        color=color,
        label=name,
        capsize=3,
        markersize=4,
    )


def _leaves(score: Score) -> int:
    return math.prod(score.contender.clusters)


def _by_algo(scores: Sequence[Score]) -> dict[str, list[Score]]:
    groups: dict[str, list[Score]] = {}
    for score in scores:
        groups.setdefault(score.contender.algo, []).append(score)
    return groups
