"""Clusters by k-means on the arms' coordinates, as the paper does for its storage system."""

import warnings
from collections.abc import Iterator

import numpy as np

from abob_core import Array, Labels, PartitionerContext, PartitionerPlugin, hookimpl

_WORK = 2**26
"""Arms times clusters times columns, past which the centres are fitted to a sample."""


class KMeans:
    """Seeded, and on one thread, so that the same seed gives the same clusters."""

    def __init__(self, context: PartitionerContext) -> None:
        self._rng = context.rng

    def split(self, coordinates: Array, clusters: int) -> Labels:
        """Label each arm with its nearest centre. Arms that coincide may leave fewer clusters."""
        from sklearn import cluster, exceptions
        from threadpoolctl import threadpool_limits

        arms, columns = coordinates.shape
        size = min(arms, max(8 * clusters, _WORK // (clusters * max(columns, 8))))
        sample = coordinates if size == arms else self._rng.choice(coordinates, size, replace=False)
        model = cluster.KMeans(
            clusters,
            # Spreading out the first centres takes time in the square of their number.
            init="k-means++" if clusters <= 1024 else "random",
            n_init=4 if arms <= 4096 else 1,
            max_iter=100 if clusters <= 1024 else 10,
            random_state=int(self._rng.integers(2**32)),
        )
        with threadpool_limits(1), warnings.catch_warnings():
            warnings.simplefilter("ignore", exceptions.ConvergenceWarning)
            return np.asarray(model.fit(sample).predict(coordinates), dtype=np.intp)


@hookimpl
def abob_partitioners() -> Iterator[PartitionerPlugin]:
    """Offer k-means."""
    yield PartitionerPlugin("kmeans", "k-means on normalised coordinates", KMeans)
