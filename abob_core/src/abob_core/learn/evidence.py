"""Estimates the best arm from the latest rounds, whatever bandit chose them."""

import math
from collections import deque
from dataclasses import dataclass
from itertools import islice

import numpy as np

from abob_core.space.datatypes import Array, Labels, Mask, State

_KEPT = 4096
_SHORTEST = 24
_DISAGREEMENT = 6.0
"""How many deviations apart older and newer rounds must be for the older to be dropped."""


@dataclass(frozen=True)
class Standings:
    """The arms that were measured lately, in rising order, and how each did."""

    arms: Labels
    scores: Array
    """Cautious estimates, for ranking alone."""
    means: Array
    samples: Labels


class Evidence:
    """The latest rounds. Higher values are better, and a penalised round has none."""

    def __init__(self) -> None:
        self.load({"arms": [], "values": []})

    def add(self, arm: int, value: float | None) -> None:
        """Record a round."""
        self._arms.append(arm)
        self._values.append(value)

    def mean(self, arm: int) -> float | None:
        """Return the mean of an arm's latest few values, if it has any."""
        rounds = zip(reversed(self._arms), reversed(self._values), strict=True)
        own = list(islice((v for at, v in rounds if at == arm and v is not None), _SHORTEST))
        return sum(value / len(own) for value in own) if own else None

    def measured(self, arms: int) -> Mask:
        """Say of each of so many arms whether it was measured in any of the rounds."""
        rounds = zip(self._arms, self._values, strict=True)
        mask = np.zeros(arms, dtype=bool)
        mask[[arm for arm, value in rounds if value is not None]] = True
        return mask

    def state(self) -> State:
        """Return the rounds as plain data."""
        return {"arms": list(self._arms), "values": list(self._values)}

    def load(self, state: State) -> None:
        """Go on from these rounds."""
        self._arms: deque[int] = deque(state["arms"], _KEPT)
        self._values: deque[float | None] = deque(state["values"], _KEPT)

    def standings(self, allowed: Mask | None) -> Standings | None:
        """Rate the allowed arms by the rounds since the workload last changed, if there are any."""
        arms, values = np.array(self._arms, dtype=np.intp), np.array(self._values, dtype=float)
        eligible = ~np.isnan(values) & (True if allowed is None else allowed[arms])
        if not eligible.any():
            return None
        start = len(arms) - _steady_rounds(arms, _tamed(values))
        start = min(start, int(np.flatnonzero(eligible)[-1]))
        arms, values, eligible = arms[start:], values[start:], eligible[start:]

        tamed = _tamed(values)
        seen, index, counts = np.unique(arms, return_inverse=True, return_counts=True)
        means = np.bincount(index, tamed) / counts
        spare = len(tamed) - len(seen)
        noise = math.sqrt(((tamed - means[index]) ** 2).sum() / spare) if spare else 0.0
        # One sample could be anything, so it counts for half. The margin is what the luckiest
        # of this many equal arms would show.
        centred = np.where(counts > 1, means, (means + means.mean()) / 2)
        scores = centred - noise * np.sqrt(2 * math.log(len(seen)) / counts)
        if not spare:
            scores += 1e-9 * np.bincount(index, np.argsort(np.argsort(values))) / len(values)

        samples = np.bincount(index[eligible], minlength=len(seen))
        shares = values[eligible] / samples[index[eligible]]
        raw = np.bincount(index[eligible], shares, len(seen)).astype(float)
        kept = samples > 0
        return Standings(seen[kept], scores[kept], raw[kept], samples[kept])


def _tamed(values: Array) -> Array:
    """Pull the most extreme value at each end in, rate a penalty as the worst, and rescale."""
    measured = np.sort(values[~np.isnan(values)])
    trim = int(len(measured) >= 8)
    low, high = measured[trim], measured[-1 - trim]
    clipped = np.clip(np.where(np.isnan(values), low, values), low, high)
    tamed: Array = clipped / (max(abs(low), abs(high)) or 1.0)
    return tamed


def _steady_rounds(arms: Labels, values: Array) -> int:
    """Look back in growing strides, for as long as the same arms gave the same values."""
    index = np.unique(arms[::-1], return_inverse=True)[1]
    values = values[::-1]
    span = _SHORTEST
    while span < len(values):
        end = min(len(values), span + span // 2)
        if _disagreement(index[:end], values[:end], span) > 1:
            # A change inside a stride passes for noise, and may show only a stride or two later.
            splits = np.linspace(span // 3, end, 48, endpoint=False, dtype=int).tolist()
            scores = [_disagreement(index[:end], values[:end], split) for split in splits]
            return int(splits[max(0, int(np.argmax(scores)) - 1)])
        span = end
    return len(values)


def _disagreement(index: Labels, values: Array, split: int) -> float:
    """Rate how far the arms' means before and after `split` differ. Above 1 is more than noise."""
    cells = 2 * index + (np.arange(len(index)) >= split)
    size = 2 * (int(index.max()) + 1)
    counts = np.bincount(cells, minlength=size)
    means = np.bincount(cells, values, size) / np.maximum(counts, 1)
    shared = (counts[0::2] > 0) & (counts[1::2] > 0)
    spare = len(values) - np.count_nonzero(counts)
    if not shared.any() or spare < 8:
        return 0.0
    noise = ((values - means[cells]) ** 2).sum() / spare + 1e-18
    gaps = (means[0::2] - means[1::2])[shared]
    weights = 1 / (1 / counts[0::2][shared] + 1 / counts[1::2][shared])
    excess = (weights * gaps**2).sum() / noise - len(gaps)
    return float(excess / (_DISAGREEMENT * math.sqrt(2 * len(gaps)) + _DISAGREEMENT**2))
