"""`abob status`."""

import json
import time
from pathlib import Path

import click

from abob_core.cli.flags import current_registry
from abob_core.cli.runs import json_flag, run_dir_argument
from abob_core.cli.summary import print_lines
from abob_core.run.reading import read_status
from abob_core.text.sentences import describe_standing, describe_state


@click.command()
@run_dir_argument
@json_flag
def status(run_dir: Path, as_json: bool) -> None:
    """Show what a run is doing, what it has applied, and what it has gained so far."""
    now = read_status(run_dir, registry=current_registry())
    if as_json:
        click.echo(json.dumps(now.as_dict()))
        return
    facts = {"state": describe_state(now), **describe_standing(now), "rounds": f"{now.steps:,}"}
    if now.hosts:
        facts["hosts in a round"] = str(len(now.hosts))
    if now.workload is not None:
        facts["workload"] = str(now.workload)
    facts["as of"] = time.strftime("%Y-%m-%d %H:%M:%S %Z", time.localtime(now.time))
    print_lines(f"{name}: {text}" for name, text in facts.items())
