"""Where the arms lie."""

import math

import numpy as np

from abob_core import AbobError, Array

_MOST_ARMS = 250_000
_MOST_DIMENSIONS = int(math.log2(_MOST_ARMS))


class Lattice:
    """Evenly spaced points that span the cube [0, 1/√d]^d, whose diagonal is 1."""

    def __init__(self, arms: int, dimensions: int) -> None:
        if arms > _MOST_ARMS or dimensions > _MOST_DIMENSIONS:
            raise AbobError(
                f"a synthetic scenario has at most {_MOST_ARMS:,} arms and {_MOST_DIMENSIONS} "
                "dimensions; ask for fewer"
            )
        across = round(arms ** (1 / dimensions))
        if across**dimensions != arms:
            raise AbobError(
                f"{arms} arms form no lattice in {dimensions} dimensions; "
                f"try --arms {max(across, 2) ** dimensions}"
            )
        self.side = 1 / math.sqrt(dimensions)
        self.centre: Array = np.full(dimensions, self.side / 2)
        places = np.indices((across,) * dimensions).reshape(dimensions, arms).T
        self.points: Array = np.linspace(0, self.side, across)[places]

    def rewards(self, optima: Array) -> Array:
        """Return 1 - distance, with a row for each optimum and a column for each arm."""
        squares = np.zeros((len(optima), len(self.points)))
        for optimum, point in zip(optima.T, self.points.T, strict=True):
            offsets = np.subtract.outer(optimum, point)
            offsets *= offsets
            squares += offsets
        return 1 - np.sqrt(squares, out=squares)
