"""Progress on standard error: a bar on a terminal, and a line for each tenth in a pipe."""

import signal
import sys
from collections.abc import Iterable, Iterator
from typing import TypeVar

import click

T = TypeVar("T")


def counted(runs: Iterable[T], total: int) -> Iterator[T]:
    """Pass the runs on as they finish, and show how many have. Call it in the main thread.

    Meanwhile SIGTERM acts as Ctrl-C does, so that joblib ends its workers too.
    """
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield from _shown(runs, total)
    finally:
        signal.signal(signal.SIGTERM, before)


def _shown(runs: Iterable[T], total: int) -> Iterator[T]:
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
