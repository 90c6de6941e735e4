"""Clusters that the user names."""

from dataclasses import dataclass

import numpy as np

from abob_core import AbobError, Array, Labels, PartitionerContext, option


@dataclass(frozen=True)
class GivenOptions:
    """The `[labels]` table."""

    labels: tuple[str, ...] = option(
        help="A label for each arm, in the arms' order: a list, or one text with commas."
    )


class Given:
    """Arms with the same label form a cluster, however many clusters that makes."""

    def __init__(self, context: PartitionerContext) -> None:
        labels = context.options.labels
        self._labels = [
            text.strip() for text in (labels[0].split(",") if len(labels) == 1 else labels)
        ]

    def split(self, coordinates: Array, clusters: int) -> Labels:
        """Return the user's labels as numbers."""
        if len(self._labels) != len(coordinates):
            raise AbobError(
                f"labels: there are {len(self._labels)} labels for {len(coordinates)} arms; "
                "give one for each arm, and a single level of clusters"
            )
        return np.unique(self._labels, return_inverse=True)[1]
