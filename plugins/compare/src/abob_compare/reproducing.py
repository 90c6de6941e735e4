"""`abob reproduce`: the paper's experiments, with its figures beside ours."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import click

from abob_compare import figures, tables
from abob_compare.archive import Archive, key
from abob_compare.comparing import jobs_flag, writable
from abob_compare.experiments import Experiment, Panel, experiments
from abob_compare.playing import play_all
from abob_compare.progress import counted
from abob_compare.scores import Score, scores
from abob_core import Registry
from abob_core.driving import Job, current_registry

_SEEDS, _QUICK_SEEDS = 10, 3
_QUICK_FACTOR = 10


@click.command()
@click.option("--quick", is_flag=True, help="A tenth of the rounds, and 3 seeds.")
@click.option(
    "--only",
    multiple=True,
    type=click.Choice(list(experiments())),
    help="Run just this experiment. Repeatable.",
)
@click.option(
    "--seeds", type=click.IntRange(1), metavar="N", help="Runs of each. Default: the paper's 10."
)
@jobs_flag
@click.option(
    "--output",
    type=Path,
    metavar="DIR",
    help="For the runs, tables and plots. Default: abob-paper, or abob-paper-quick.",
)
def reproduce(
    quick: bool, only: Sequence[str], seeds: int | None, jobs: int | None, output: Path | None
) -> None:
    """Rerun the experiments of the ABoB paper, and show its figures beside ours.

    Each finished run is saved, so the same command goes on after an interruption.
    """
    chosen = {name: one for name, one in experiments().items() if name in only or not only}
    if quick:
        chosen = {name: shortened(one, _QUICK_FACTOR) for name, one in chosen.items()}
    seeds = seeds or (_QUICK_SEEDS if quick else _SEEDS)
    _check(list(chosen.values()), current_registry())
    folder = writable(output or Path("abob-paper-quick" if quick else "abob-paper"))
    archive = Archive(folder / "runs.jsonl")
    run_missing(list(chosen.values()), seeds, archive, jobs)
    for name, experiment in chosen.items():
        click.echo(report(name, experiment, seeds, archive, folder))
    click.echo(f"tables, CSV and plots: {folder}", err=True)


def shortened(experiment: Experiment, factor: int) -> Experiment:
    """Return the experiment with its rounds divided by `factor`."""
    return replace(experiment, panels=[panel.shortened(factor) for panel in experiment.panels])


def _check(chosen: Sequence[Experiment], registry: Registry) -> None:
    """Name a plugin that a slim install lacks now, and not an hour into the runs."""
    for panel in (panel for experiment in chosen for panel in experiment.panels):
        for who in panel.contenders:
            Job.parse(who.job(panel.job, 0), registry).check_learner(registry)


def run_missing(
    chosen: Sequence[Experiment], seeds: int, archive: Archive, workers: int | None
) -> None:
    """Make the runs that the archive lacks. Lower seeds go first, so fewer are soon complete."""
    needed = (
        who.job(panel.job, seed)
        for seed in range(seeds)
        for experiment in chosen
        for panel in experiment.panels
        for who in panel.contenders
    )
    distinct = {key(job): job for job in needed}
    missing = [job for job in distinct.values() if job not in archive]
    saved = len(distinct) - len(missing)
    click.echo(f"{len(missing)} runs to make, {saved} saved earlier", err=True)
    for place, run in counted(play_all(missing, workers), len(missing)):
        archive.add(missing[place], run)


def report(name: str, experiment: Experiment, seeds: int, archive: Archive, folder: Path) -> str:
    """Write an experiment's CSV, plots and page from its saved runs. Return the page's tables."""
    results = [(panel, _scores(panel, seeds, archive)) for panel in experiment.panels]
    parts = [f"## {name}: {experiment.title}"]
    records = []
    for panel, own in results:
        about = {"panel": panel.title, "steps": panel.job["steps"]}
        records += [{**about, **tables.summary(score)} for score in own]
        rows = list(map(tables.row, own))
        if panel.paper:
            for row, score in zip(rows, own, strict=True):
                row["paper, at full length"] = panel.paper.get(score.contender, "")
        parts += [f"{panel.title}: {about['steps']:,} rounds, {seeds} seeds", tables.table(rows)]
    if "time" in experiment.plots:
        parts.append(tables.table(figures.time_rows(results)))
    text = "\n\n".join(parts) + "\n"

    tables.write_csv(folder / f"{name}.csv", records)
    for kind in experiment.plots:
        figures.draw(kind, folder / f"{name}-{kind}.png", results)
    pictures = "".join(f"\n![{kind}]({name}-{kind}.png)\n" for kind in experiment.plots)
    (folder / f"{name}.md").write_text(text + pictures, encoding="utf-8")
    return text


def _scores(panel: Panel, seeds: int, archive: Archive) -> list[Score]:
    return scores({
        who: {seed: archive[who.job(panel.job, seed)] for seed in range(seeds)}
        for who in panel.contenders
    })  # fmt: skip
