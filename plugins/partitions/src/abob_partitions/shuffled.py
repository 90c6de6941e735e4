"""Clusters that ignore the coordinates, to show what the hierarchy gains without them."""

from abob_core import Array, Labels, PartitionerContext


class Shuffled:
    """Deals the arms out at random."""

    def __init__(self, context: PartitionerContext) -> None:
        self._rng = context.rng

    def split(self, coordinates: Array, clusters: int) -> Labels:
        """Return clusters whose sizes differ by one at most."""
        return self._rng.permutation(len(coordinates)) % clusters
