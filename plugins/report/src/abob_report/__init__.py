"""The commands that explain a run: an HTML report, and the Lipschitz check."""

from collections.abc import Iterator

import click

from abob_core import hookimpl


@hookimpl
def abob_commands() -> Iterator[click.Command]:
    """Offer `abob report` and `abob lipschitz`."""
    from abob_report.commands import lipschitz, report

    yield report
    yield lipschitz
