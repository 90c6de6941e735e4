"""Progress on standard error: a bar on a terminal, and a line for each tenth in a pipe."""

import sys
from collections.abc import Iterable, Iterator
from typing import TypeVar

import click

T = TypeVar("T")


def counted(runs: Iterable[T], total: int) -> Iterator[T]:
    """Pass the runs on as they finish, and show how many have."""
    if sys.stderr.isatty():
        from rich import console, progress

        columns = progress.BarColumn(), progress.MofNCompleteColumn(), "runs"
        with progress.Progress(
            *columns,
            progress.TimeElapsedColumn(),
            console=console.Console(stderr=True),
            transient=True,
            refresh_per_second=2,
        ) as bar:
            yield from bar.track(runs, total)
        return
    for done, run in enumerate(runs, 1):
        yield run
        if 10 * done // total > 10 * (done - 1) // total:
            click.echo(f"{done} of {total} runs done", err=True)
