"""What time and measurement add to the kernel.

Two cells have the covariance `kernel * links * fading + nuisance`.
"""

import numpy as np

from abob_core import Array
from abob_gp.kernel import Kernel
from abob_gp.memory import Sample


def links(data: Sample, correlations: Array) -> Array:
    """Return the covariance of the cells' segments, where the last segment's variance is 1."""
    sizes = data.units / data.units[-1]
    covariance: Array = correlations * np.outer(sizes, sizes)
    return covariance[np.ix_(data.segments, data.segments)]


def fading(data: Sample, kernel: Kernel) -> Array:
    """Return the correlation that time leaves between the cells' landscapes."""
    return np.exp(-kernel.decay * data.lags)


def nuisance(data: Sample, kernel: Kernel) -> Array:
    """Return the covariance that the segments' levels and the noise give the cells."""
    covariance = kernel.level * data.together + kernel.walk * data.walked
    covariance.flat[:: len(covariance) + 1] += data.noise + 1e-8 * kernel.level
    return covariance
