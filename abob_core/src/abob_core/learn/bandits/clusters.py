"""Splits the arms into clusters, level by level, with any partitioner."""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from typing import Any

import numpy as np
from numpy.random import Generator

from abob_core.errors import AbobError
from abob_core.plugin.descriptors import PartitionerPlugin
from abob_core.plugin.learner_protocols import Partitioner, PartitionerContext
from abob_core.plugin.options import instantiate
from abob_core.plugin.registry import Registry
from abob_core.space.notation import whole_number
from abob_core.space.space import Space
from abob_core.space.values import Array, Labels, State

_OUTGROWN = 2
"""A cluster splits at this many times the mean size of the others, so that its halves are usual."""
_SMALL = 8
"""A bandit over so few arms learns fast enough as it is."""


def parse_clusters(given: Any) -> tuple[int, ...]:
    """Read the number of clusters at each level: `16`, `"4,4"` or `[4, 4]`."""
    if isinstance(given, str):
        given = [part.strip() for part in given.split(",")]
    counts = list(given) if isinstance(given, Iterable) else [given]
    if not 1 <= len(counts) <= 32:
        raise AbobError("clusters: give a number for each of 1 to 32 levels")
    return tuple(whole_number("clusters", count, 1) for count in counts)


def cluster_counts(given: Any, arms: int) -> tuple[int, ...]:
    """Check the counts against the number of arms. None means one level of √k."""
    counts = (round(math.sqrt(arms)),) if given is None else parse_clusters(given)
    if math.prod(counts) > arms:
        raise AbobError(
            f"{math.prod(counts)} clusters are more than the {arms} arms; ask for at most {arms}"
        )
    return counts


def first_clusters(
    space: Space, given: Any, name: str, rng: Generator, options: State, registry: Registry
) -> list[list[int]]:
    """Label a new tuner's arms at each level. The partitioner is built only if it is needed."""
    counts = cluster_counts(given, len(space))
    plugin = registry.get(PartitionerPlugin, name)
    own = instantiate(plugin.options, name, options.get(name, {}))
    build = cache(lambda: plugin.factory(PartitionerContext(rng=rng, options=own)))
    return [labels.tolist() for labels in cluster(space.coordinates, counts, build)]


def groups(labels: Labels) -> list[Labels]:
    """Return the positions that share each label, in the labels' order."""
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)


def cluster(
    coordinates: Array, counts: Sequence[int], partitioner: Callable[[], Partitioner]
) -> list[Labels]:
    """Label every arm at each level. A level divides the clusters of the one above it."""
    levels = []
    above = np.zeros(len(coordinates), dtype=np.intp)
    for count in counts:
        labels = np.empty_like(above)
        used = 0
        for arms in groups(above):
            if count == 1 or count >= len(arms):
                local = np.arange(len(arms)) % count
            else:
                local = _numbered(partitioner().split(coordinates[arms], count), len(arms))
            labels[arms] = used + local
            used += int(local.max()) + 1
        levels.append(above := labels)
    return levels


def _numbered(given: Labels, arms: int) -> Labels:
    labels = np.asarray(given)
    if labels.shape != (arms,) or labels.dtype.kind not in "iu":
        raise AbobError(
            f"the partitioner must return one integer label for each of {arms} arms, "
            f"not {labels.dtype} in the shape {labels.shape}"
        )
    return np.unique(labels, return_inverse=True)[1]


def with_new_arm(labels: Labels, coordinates: Array) -> tuple[Labels, int]:
    """Give the last arm the label of the nearest other. Return the labels, and that other arm.

    A cluster that has then outgrown the rest is halved across its widest direction.
    """
    nearest = int(((coordinates[:-1] - coordinates[-1]) ** 2).sum(axis=1).argmin())
    labels = np.append(labels, labels[nearest])
    arms, others = np.flatnonzero(labels == labels[-1]), int(labels.max())
    if others and len(arms) > max(_SMALL, _OUTGROWN * (len(labels) - len(arms)) / others):
        points = coordinates[arms]
        order = np.argsort(points[:, points.var(axis=0).argmax()], kind="stable")
        labels[arms[order[len(arms) // 2 :]]] = others + 1
    return labels, nearest
