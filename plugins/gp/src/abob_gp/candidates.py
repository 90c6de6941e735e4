"""The arms that the model keeps predictions for. In a large space they are a changing few."""

import numpy as np

from abob_core import Array, Labels

_ALL_UP_TO = 5000
"""Beyond so many arms, predicting for all would take most of a round."""
_NEAR, _FAR = 1000, 1500
"""Instead, so many refine the best, and so many look elsewhere."""


def candidates(coordinates: Array, needed: Labels, focus: int, seed: int) -> Labels:
    """Return, in rising order, the `needed` arms, those nearest to `focus`, and a random few."""
    arms = len(coordinates)
    if arms <= _ALL_UP_TO:
        return np.arange(arms)
    rng = np.random.default_rng(seed)
    distances = np.einsum("ij,ij->i", coordinates, coordinates)
    distances += 1e-6 * rng.random(arms) - 2 * (coordinates @ coordinates[focus])
    near = np.argpartition(distances, _NEAR)[:_NEAR]
    return np.unique(np.concatenate([needed, near, rng.integers(arms, size=_FAR)]))
