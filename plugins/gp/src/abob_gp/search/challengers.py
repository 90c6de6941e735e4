"""Looks for the point whose trial pays best."""

from collections.abc import Callable

import numpy as np

from abob_core import Array
from abob_gp.search.moves import Moves
from abob_gp.search.outlook import Outlook

_BATCH = 96
"""The candidates in a generation. They take about as long to judge as the model takes to build."""
_GENERATIONS = 2
"""Of breeding, after the first batch. Good moves of different knobs then meet in one trial."""
_PARENTS = 8
"""The best candidates so far, from which the next generation is bred."""


def challengers(
    outlook: Outlook,
    moves: Moves,
    lawful: Callable[[Array], Array],
    others: Array,
    horizon: float,
) -> Array:
    """Return the few best of `others`, and of points near the incumbent, the best first.

    `lawful` keeps the points that meet the rules, as they would run.
    """
    start, best = outlook.point, others
    batch = moves.varied(np.tile(start, (_BATCH, 1)))
    for generation in range(1 + _GENERATIONS):
        if generation:
            batch = moves.bred(best if len(best) else start[None], start, _BATCH)
        points = np.vstack([best, lawful(moves.limited(batch, start))])
        if len(points):
            best = points[outlook.of(points).ranked(horizon)[:_PARENTS]]
    return best
