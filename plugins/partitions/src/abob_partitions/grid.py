"""Equal tiles, as in the paper's simulations."""

from collections.abc import Iterator

import numpy as np

from abob_core import Array, Labels


class Grid:
    """Cuts the longest side again and again, into parts with equally many arms.

    A 16 by 16 lattice in 16 clusters becomes 4 by 4 square tiles. Arms that form no lattice still
    give just as many tiles as were asked for, none of them empty.
    """

    def split(self, coordinates: Array, clusters: int) -> Labels:
        """Label each arm with its tile."""
        labels = np.empty(len(coordinates), dtype=np.intp)
        for label, arms in enumerate(_tiles(coordinates, np.arange(len(coordinates)), clusters)):
            labels[arms] = label
        return labels


def _tiles(coordinates: Array, arms: Labels, count: int) -> Iterator[Labels]:
    if count == 1:
        yield arms
        return
    points = coordinates[arms]
    # Rounded, so that equal sides are cut in the same order in every tile.
    side = int(np.ptp(points, axis=0).round(9).argmax())
    ordered = arms[np.argsort(points[:, side], kind="stable")]
    parts = next((factor for factor in (7, 5, 3, 2) if count % factor == 0), None)
    shares = [count // parts] * parts if parts else [count // 2, count - count // 2]
    cuts = np.cumsum(shares[:-1]) * len(arms) // count
    for part, share in zip(np.split(ordered, cuts), shares, strict=True):
        yield from _tiles(coordinates, np.sort(part), share)
