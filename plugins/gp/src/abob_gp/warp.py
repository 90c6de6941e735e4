"""Maps the metric to a scale on which effects add up, and higher is better."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from abob_core import Array


@dataclass(frozen=True)
class Warp:
    """The logarithm while all values have one sign, and from then on asinh(value / scale)."""

    direction: float
    """1 to maximise, -1 to minimise."""
    sign: float = 1.0
    """That of all values so far, or 0 once they include a zero or both signs."""
    scale: float = 0.0
    """0 while there is no need of one, or all values are 0."""

    def __call__(self, value: float) -> float:
        """Warp a value that this warp `takes`."""
        if self.sign:
            return self.direction * self.sign * math.log(abs(value))
        return value and self.direction * math.asinh(max(-1e300, min(value / self.scale, 1e300)))

    def takes(self, value: float) -> bool:
        """Say whether `value` can be warped."""
        return self.sign * value > 0 if self.sign else bool(self.scale or not value)

    def widened(self, values: Sequence[float], warped: Array) -> tuple["Warp", Array]:
        """Return a warp that takes `values`, and what it makes of the values warped so far."""
        if all(map(self.takes, values)):
            return self, warped
        # A warp with neither a sign nor a scale has seen only zeros.
        old = self.sign * np.exp(np.minimum(self.direction * self.sign * warped, 700))
        signs = set(np.sign([*old, *values]).tolist())
        sizes = sorted(filter(None, np.abs([*old, *values]).tolist())) or [0.0]
        if signs in ({1.0}, {-1.0}):
            wider = Warp(self.direction, signs.pop())
        else:
            wider = Warp(self.direction, 0.0, sizes[len(sizes) // 2 if len(sizes) > 8 else -1])
        return wider, np.array([wider(value) for value in old.tolist()])
