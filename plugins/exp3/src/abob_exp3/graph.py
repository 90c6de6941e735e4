"""The feedback graph, which joins the arms that lie within ε of each other."""

from typing import Any

import numpy as np

from abob_core import AbobError, Array

_WIDEST_DEFAULT = 0.1
"""Arms further apart say little about each other, and a complete graph would teach nothing."""
_MOST_EDGES = 20_000_000
_ROUNDING = 1e-9


def adjacency(coordinates: Array, epsilon: float | None) -> Any:
    """Return a sparse matrix of ones, with a row for each arm. An arm is its own neighbour.

    With no `epsilon`, it is the median distance from an arm to its nearest, up to a tenth.
    """
    from scipy import sparse, spatial

    arms = len(coordinates)
    tree = spatial.KDTree(coordinates)
    if epsilon is None:
        nearest = tree.query(coordinates, k=2)[0][:, 1]
        epsilon = min(float(np.median(nearest)), _WIDEST_DEFAULT)
    reach = epsilon + _ROUNDING
    if arms * arms > _MOST_EDGES and tree.count_neighbors(tree, reach) > _MOST_EDGES:
        raise AbobError(
            f"exp3-set: an epsilon of {epsilon:g} joins more than {_MOST_EDGES:,} pairs of arms; "
            "lower exp3-set.epsilon, or use more clusters"
        )
    first, second = tree.query_pairs(reach, output_type="ndarray").T
    own = np.arange(arms)
    places = np.concatenate([first, second, own]), np.concatenate([second, first, own])
    return sparse.csr_array((np.ones(len(places[0])), places), shape=(arms, arms))
