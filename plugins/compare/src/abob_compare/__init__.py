"""Algorithms side by side on simulations: your own comparison, or the paper's."""

from collections.abc import Iterator

import click

from abob_compare.comparing import compare
from abob_compare.reproducing import reproduce
from abob_core import hookimpl


@hookimpl
def abob_commands() -> Iterator[click.Command]:
    """Offer `abob compare` and `abob reproduce`."""
    yield compare
    yield reproduce
