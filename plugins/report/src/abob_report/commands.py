"""`abob report` and `abob lipschitz`. Each imports its heavy libraries only when it runs."""

import dataclasses
import json
from pathlib import Path
from typing import Any

import click

from abob_core import AbobError, ApplierPlugin, Array, Metric, Registry, RunLog
from abob_core.driving import Job, JobCommand, current_registry, open_site
from abob_report.saving import destination, save
from abob_report.text import plain

_REPLAY = "replay"
_TRACE_SETTINGS = ("adapter", "metric", "direction")


@click.command()
@click.argument("run_dir", metavar="DIR", type=Path)
@click.option("--output", metavar="FILE", type=Path, help="Default: report.html in DIR.")
def report(run_dir: Path, output: Path | None) -> None:
    """Write a run's report as one HTML file, even while it is going."""
    with RunLog(run_dir) as log:
        path = destination(output or log.folder / "report.html")
        from abob_report.page import render

        page = render(log, current_registry())
    save(page, path)
    click.echo(path)


class _RunOrTrace(JobCommand):
    """Takes a run folder in place of a job file, and the replay adapter unless told otherwise."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        omit = [field.name for field in dataclasses.fields(Job)]
        super().__init__(*args, omit=set(omit) - set(_TRACE_SETTINGS), **kwargs)
        self.params = [p for p in self.params if isinstance(p, click.Option) or p.name == "run_dir"]

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        words = {word.partition("=")[0] for word in args}
        if "--adapter" not in words:
            installed = _REPLAY in current_registry().names(ApplierPlugin)
            if "--trace" in words or (installed and words & {"--set", "--help", "-h"}):
                args = ["--adapter", _REPLAY, *args]
        return super().parse_args(ctx, args)


@click.command(cls=_RunOrTrace)
@click.argument("run_dir", metavar="[DIR]", type=Path, required=False)
@click.option("--seed", type=click.IntRange(0), default=0, metavar="N", help="Default: 0.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
def lipschitz(job: Job, registry: Registry, run_dir: Path | None, seed: int, as_json: bool) -> None:
    """Check whether nearby configurations perform alike.

    Give a run folder, or --trace FILE --metric NAME. The slopes between neighbours are compared
    with those of the same values shuffled.
    """
    if (run_dir is None) == (job.adapter is None):
        raise AbobError("give either a run folder, or --trace FILE --metric NAME")
    job = dataclasses.replace(job, seed=seed)
    coordinates, values, metric = _of_run(run_dir, job) if run_dir else _of_trace(job, registry)
    from abob_report.analysis.smoothness import check_smoothness

    found = check_smoothness(coordinates, values, seed)
    if as_json:
        click.echo(json.dumps({"metric": metric.name, **found.as_dict()}))
    else:
        click.echo("\n".join(map(plain, [found.reading(), *found.figures(metric)])))


def _of_run(run_dir: Path, job: Job) -> tuple[Array, Array, Metric]:
    if run_dir.is_file():
        raise AbobError(f"{run_dir} is a file, not a run folder; give a trace with --trace")
    with RunLog(run_dir) as log:
        if job.metric not in (None, log.metrics[0].name):
            raise AbobError(
                f"the run tuned {log.metrics[0].name!r}; for another metric, give the folder "
                "with --trace"
            )
        from abob_report.analysis.effects import estimate
        from abob_report.analysis.history import history_of
        from abob_report.analysis.rounds import read_rounds

        history = history_of(log, read_rounds(log))
    return history.space.coordinates, estimate(history).means, history.metric


def _of_trace(job: Job, registry: Registry) -> tuple[Array, Array, Metric]:
    # Slopes are the same either way, so the adapter need not ask which way is better.
    job = dataclasses.replace(job, direction=job.direction or "maximize")
    with open_site(job, registry) as connection:
        if connection.simulation is None:
            raise AbobError(
                f"the adapter {job.adapter!r} is live; tune it, and give the run folder"
            )
        connection.prepare()
        return connection.space().coordinates, connection.simulation.means(), connection.metrics[0]
