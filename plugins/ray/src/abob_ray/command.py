"""The command line of `abob fleet`, and its part in `abob resume` and `abob compare`."""

import dataclasses
import json
import textwrap
from contextlib import AbstractContextManager
from typing import Any

import click

from abob_core import Registry, Result
from abob_core.driving import (
    Job,
    JobCommand,
    Session,
    display,
    new_job,
    print_result,
    print_survey,
    printable,
)


def _placement_flags() -> list[click.Parameter]:
    return [
        click.Option(
            ["--address"], metavar="HOST:PORT", help="The fleet's Ray cluster, or auto to find it."
        ),
        click.Option(
            ["--hosts"],
            type=click.IntRange(1),
            metavar="N",
            help="Tune only N of the fleet's nodes.",
        ),
        click.Option(
            ["--label", "labels"],
            multiple=True,
            metavar="KEY=VALUE",
            help="Tune only the fleet's nodes that have this Ray label. Repeatable.",
        ),
        click.Option(
            ["--local"],
            type=click.IntRange(1, 256),
            metavar="N",
            help="Instead of a cluster, a fleet of N workers on this machine.",
        ),
        click.Option(
            ["--lease"],
            metavar="TIME",
            help="How soon a host restores itself once it loses the driver. Default: 10s.",
        ),
    ]


class _FleetCommand(JobCommand):
    """Other commands reach these methods through the registry."""

    resume_flags = tuple(_placement_flags())

    def resume(self, session: Session, more: Job, registry: Registry, **flags: Any) -> Result:
        """Go on with a fleet's run, on the same hosts unless the flags choose others."""
        from abob_ray import placement, runs

        earlier = placement.Placement.from_state(session.driver or {})
        with earlier.changed(**flags).enlist(session.job, registry) as (roster, placed):
            session.checkpoint(driver=placed.state())
            return runs.go_on(session, more, registry, roster)

    def joblib_backend(self, address: str, most: int | None) -> AbstractContextManager[int]:
        """Send the block's `joblib.Parallel` work to a cluster, on the number of workers given."""
        from abob_ray import cluster

        return cluster.joblib_backend(address, most)


@click.command(cls=_FleetCommand, params=_placement_flags())
@click.option("--dry-run", is_flag=True, help="Measure each host once. Write no knob.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
def fleet(job: Job, registry: Registry, dry_run: bool, as_json: bool, **flags: Any) -> None:
    """Tune many hosts at once with one learner, on Ray.

    It takes the options of `abob tune`. Each host is compared with its own baseline, and is put
    back as it was.
    """
    from abob_ray import cluster, placement, runs

    cluster.require_ray()
    wanted = placement.Placement().changed(**flags)
    job = new_job(job, registry)
    with display() as progress, wanted.enlist(job, registry, dry_run) as (roster, placed):
        if dry_run:
            surveys = runs.survey_hosts(roster)
        else:
            names = textwrap.shorten(", ".join(placed.chosen), 200, placeholder=" ...")
            click.echo(printable(f"hosts ({len(placed.chosen)}): {names}"), err=True)
            result = runs.start(job, registry, roster, placed.state(), progress)
    if not dry_run:
        print_result(result, as_json)
    elif as_json:
        found = {host: dataclasses.asdict(survey) for host, survey in surveys.items()}
        click.echo(json.dumps({**next(iter(found.values())), "hosts": found}))
    else:
        for host, survey in surveys.items():
            click.echo(f"Host {host}")
            print_survey(survey, as_json)
