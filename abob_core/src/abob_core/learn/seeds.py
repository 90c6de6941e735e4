"""One seed, and an independent stream of random numbers for each part of a run."""

import secrets
from enum import IntEnum

import numpy as np


class Stream(IntEnum):
    """The parts. Seeded runs depend on these numbers."""

    BANDIT = 1
    PARTITIONER = 2
    SYSTEM = 3
    BASELINE = 4
    CONFIRMATION = 5


def generator(seed: int, stream: Stream, *more: int) -> np.random.Generator:
    """Return the generator of one part."""
    return np.random.default_rng([seed, stream, *more])


def fresh_seed() -> int:
    """Draw a seed for a run that was given none."""
    return secrets.randbits(32)
