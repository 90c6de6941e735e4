"""Partitions that need no fitting."""

from collections.abc import Iterator

from abob_core import PartitionerPlugin, hookimpl
from abob_partitions.given import Given, GivenOptions
from abob_partitions.grid import Grid
from abob_partitions.shuffled import Shuffled


@hookimpl
def abob_partitioners() -> Iterator[PartitionerPlugin]:
    """Offer the grid, a random partition, and the user's own."""
    yield PartitionerPlugin("grid", "equal tiles", lambda _: Grid())
    yield PartitionerPlugin("random", "clusters of equal size, drawn at random", Shuffled)
    yield PartitionerPlugin("labels", "your own label for each arm", Given, options=GivenOptions)
