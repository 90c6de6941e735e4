"""Made-up systems with a memory. Each is a function that gives the speed of the next round.

It is told how far its one knob is `on`, from 0 for the baseline to 1.
"""

import collections

import numpy as np


def prompt(gain):
    return lambda on: 1 + (gain - 1) * on


def lagging(gain, rounds):
    """A cache fills and empties by a share in each round."""
    level = 1.0

    def speed(on):
        nonlocal level
        level += (prompt(gain)(on) - level) / rounds
        return level

    return speed


def averaged(gain, rounds):
    latest = collections.deque([1.0] * rounds, rounds)
    return lambda on: latest.append(prompt(gain)(on)) or np.mean(latest)


def deferring(rounds):
    """It gains 20% at once, and pays 30% later, whatever runs then."""
    debt = 0.0

    def speed(on):
        nonlocal debt
        paid = debt / rounds
        debt += 0.3 * on - paid
        return 1 + 0.2 * on - paid

    return speed


def cold_on_return(rounds):
    """The knob does nothing, but going back to the baseline empties a cache."""
    chill, last = 0.0, False

    def speed(on):
        nonlocal chill, last
        chill, last = 0.4 if last and not on else chill * (1 - 1 / rounds) * (not on), on
        return 1 - chill

    return speed
