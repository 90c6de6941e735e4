"""`abob fleet`: one learner for many hosts, on Ray."""

from collections.abc import Iterator

import click

from abob_core import hookimpl
from abob_ray.command import fleet


@hookimpl
def abob_commands() -> Iterator[click.Command]:
    """Offer `abob fleet`."""
    yield fleet
