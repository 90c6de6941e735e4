"""The pictures of the paper's experiments, and its fits of running time."""

import statistics
from collections.abc import Sequence
from pathlib import Path
from typing import TypeAlias

import numpy as np

from abob_compare import plots
from abob_compare.contenders import FLAT
from abob_compare.experiments import BASES, Panel
from abob_compare.scores import Score

Results: TypeAlias = Sequence[tuple[Panel, Sequence[Score]]]


def draw(kind: str, path: Path, results: Results) -> None:
    """Save one of an experiment's `plots`."""
    if kind in plots.PLOTS:
        with plots.figure(path, len(results)) as sheet:
            for axes, (panel, scores) in zip(sheet, results, strict=True):
                plots.PLOTS[kind](axes, scores)
                axes.set_title(panel.title)
    else:
        {"arms": _arms, "time": _time, "pairs": _pairs}[kind](path, results)


def _arms(path: Path, results: Results) -> None:
    ratios: dict[int, dict[int, float]] = {}
    for panel, (flat, abob) in results:
        ratios.setdefault(panel.job["dimensions"], {})[panel.job["arms"]] = flat.mean / abob.mean
    with plots.figure(path) as (axes,):
        for dimensions, by_arms in ratios.items():
            axes.plot(list(by_arms), list(by_arms.values()), "o-", label=f"{dimensions}-D")
        axes.axhline(1, color="grey", linewidth=1)
        plots.doubling(axes, (panel.job["arms"] for panel, _ in results))
        plots.label(axes, "arms", "flat's regret / ABoB's")


def _costs(results: Results, flat: bool) -> dict[int, float]:
    """Return the median CPU time of a round in microseconds, by the number of arms."""
    costs: dict[int, list[float]] = {}
    for panel, scores in results:
        score = next(score for score in scores if (score.contender.clusters == FLAT) == flat)
        own = (1e6 * run.seconds / run.steps[-1] for run in score.runs.values())
        costs.setdefault(panel.job["arms"], []).extend(own)
    return {arms: statistics.median(own) for arms, own in costs.items()}


def _time(path: Path, results: Results) -> None:
    with plots.figure(path) as (axes,):
        for name, flat in (("flat", True), ("ABoB, √k clusters", False)):
            costs = _costs(results, flat)
            axes.plot(list(costs), list(costs.values()), "o--" if flat else "o-", label=name)
        axes.set_ylim(bottom=0)
        plots.doubling(axes, costs)
        plots.label(axes, "arms", "CPU time of a round, µs")


def time_rows(results: Results) -> list[dict[str, str]]:
    """Return the cost of a round by the number of arms, and its fit beside the paper's."""
    rows = []
    for name, term, power, paper in (
        ("flat", "k", 1.0, "20.9 + 0.034 k"),
        ("ABoB", "√k", 0.5, "41.6 + 0.08 √k"),
    ):
        costs = _costs(results, name == "flat")
        slope, base = np.polyfit(np.power(list(costs), power), list(costs.values()), 1)
        cells = {f"k = {arms}": f"{cost:.1f}" for arms, cost in costs.items()}
        fit = f"{base:.1f} + {slope:.2g} {term}"
        rows.append({"µs a round": name, **cells, "fit": fit, "paper's fit": paper})
    return rows


def _pairs(path: Path, results: Results) -> None:
    with plots.figure(path, len(results)) as sheet:
        for axes, (panel, scores) in zip(sheet, results, strict=True):
            # The last row is each child alone.
            grid = np.empty((len(BASES) + 1, len(BASES)))
            for score in scores:
                who = score.contender
                row = -1 if who.clusters == FLAT else BASES.index(who.algo.split("/")[0])
                grid[row, BASES.index(who.flat.algo)] = score.mean
            axes.imshow(grid, cmap="Oranges", aspect="auto", alpha=0.6)
            for (row, column), mean in np.ndenumerate(grid):
                axes.text(column, row, f"{mean:,.0f}", ha="center", va="center")
            axes.set_xticks(range(len(BASES)), BASES)
            axes.set_yticks(range(len(grid)), [*BASES, "none (flat)"])
            axes.set(xlabel="child", ylabel="parent", title=f"{panel.title}: regret")
            axes.grid(False)
