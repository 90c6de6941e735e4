"""The arrays and the plain data that every layer passes around."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]
Labels: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]
State: TypeAlias = dict[str, Any]
"""Plain data that strict JSON can hold: no tuples, arrays, NaN or infinity."""
