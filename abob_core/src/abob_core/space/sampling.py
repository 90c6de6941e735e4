"""Picks the arms: all of a small space, or points spread evenly over a large one."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TypeAlias

import numpy as np

from abob_core.space.knobs import Knob
from abob_core.space.values import Value, identity

Row: TypeAlias = tuple[Value, ...]

_ENUMERABLE = 50_000
_MOST_DRAWS = 200_000
_LATTICE_SIDE = 8
"""A coarser lattice would show each knob at too few values."""


def cover(knobs: Sequence[Knob], arms: int, keep: Callable[[Row], bool] | None) -> list[Row]:
    """Return up to `arms` distinct points that `keep` accepts, the same ones on every call."""
    everything: list[Row] = []
    if _size(knobs) <= max(2 * arms, _ENUMERABLE):
        everything = list(filter(keep, _every(knobs)))
        if len(everything) <= arms:
            return everything
    side = round(arms ** (1 / len(knobs)))
    if keep is None and side ** len(knobs) == arms and (side >= _LATTICE_SIDE or len(knobs) == 1):
        axes = (knob.at(np.linspace(0, 1, side)) for knob in knobs)
        if len(lattice := _distinct(itertools.product(*axes), arms)) == arms:
            return lattice
    # Drawing rarely hits the last few points of a log range; the full list makes up for that.
    draws = _sobol(knobs, arms, max(_MOST_DRAWS, 8 * arms))
    return _distinct(itertools.chain(filter(keep, draws), everything), arms)


def samples(knobs: Sequence[Knob]) -> Iterator[Row]:
    """Yield every point of a small space, or very many of a large one, its corners among them."""
    if _size(knobs) <= _ENUMERABLE:
        yield from _every(knobs)
        return
    rng = np.random.default_rng(0)
    for _ in range(_ENUMERABLE // 1000):
        # A quarter of the draws fall beyond each end, and so on it.
        shares = np.clip(rng.uniform(-0.5, 1.5, (len(knobs), 1000)), 0, 1)
        yield from zip(*(k.at(row) for k, row in zip(knobs, shares, strict=True)), strict=True)


def _size(knobs: Sequence[Knob]) -> float:
    sizes = [knob.size for knob in knobs]
    return math.inf if math.inf in sizes else math.prod(sizes)


def _every(knobs: Sequence[Knob]) -> Iterator[Row]:
    return itertools.product(*(knob.points() for knob in knobs))


def _sobol(knobs: Sequence[Knob], arms: int, draws: int) -> Iterator[Row]:
    from scipy.stats import qmc

    sequence = qmc.Sobol(len(knobs), seed=0)
    batch = min(1 << arms.bit_length(), 8192)
    for _ in range(0, draws, batch):
        shares = sequence.random(batch).T
        yield from zip(*(k.at(row) for k, row in zip(knobs, shares, strict=True)), strict=True)


def _distinct(rows: Iterable[Row], limit: int) -> list[Row]:
    found: list[Row] = []
    seen: dict[Row, list[Row]] = {}
    for row in rows:
        # Tuples that compare equal may still differ, as True does from 1.
        twins = seen.setdefault(row, [])
        if all(list(map(identity, row)) != list(map(identity, twin)) for twin in twins):
            twins.append(row)
            found.append(row)
            if len(found) == limit:
                break
    return found
