import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from abob_core import AbobError, Float, Int, Space, Tuner, load_registry

REGISTRY = load_registry()


def clusters_of(space, partitioner, clusters=None, **more):
    settings = {"partitioner": partitioner, "clusters": clusters, "seed": 0, **more}
    return Tuner(space, "tsallis", registry=REGISTRY, **settings).clusters


@given(
    rows=st.lists(st.tuples(st.integers(0, 5), st.sampled_from("abc")), min_size=1, max_size=60),
    share=st.floats(0, 1),
    partitioner=st.sampled_from(["grid", "random", "kmeans"]),
)
def test_a_partition_covers_each_arm_once(rows, share, partitioner):
    wanted = max(1, round(share * len(rows)))
    space = Space.from_configs({"n": n, "c": c} for n, c in rows)
    labels = clusters_of(space, partitioner, wanted)
    sizes = np.bincount(labels)
    assert len(labels) == len(rows)
    assert sizes.min() >= 1
    if partitioner == "kmeans":
        assert min(wanted, len(set(rows))) <= len(sizes) <= wanted
    else:
        assert len(sizes) == wanted
        assert np.ptp(sizes) <= 1


@pytest.mark.parametrize(("side", "tiles"), [(16, 4), (9, 3), (12, 6), (16, 8)])
def test_grid_cuts_a_lattice_into_equal_squares(side, tiles):
    space = Space([Int("x", 0, side - 1), Int("y", 0, side - 1)])
    labels, edge = clusters_of(space, "grid", tiles**2), side // tiles
    squares = {
        (c["x"] // edge, c["y"] // edge, label) for c, label in zip(space, labels, strict=True)
    }
    assert len(squares) == tiles**2


def test_random_ignores_the_coordinates_and_follows_the_seed():
    space = Space([Float("x", 0, 1)])
    first, again, other = (clusters_of(space, "random", seed=s).tolist() for s in (1, 1, 2))
    assert first == again != other
    assert np.count_nonzero(np.diff(first)) > 200


@pytest.mark.parametrize("labels", [["a", "b", "a", "c"], "a, b,a ,c", [5, 7, 5, 9]])
def test_the_users_labels_are_the_clusters(labels):
    options = {"labels": {"labels": labels}}
    assert clusters_of(Space([Int("n", 1, 4)]), "labels", options=options).tolist() == [0, 1, 0, 2]


def test_too_few_labels_are_refused():
    with pytest.raises(AbobError, match="2 labels for 4 arms"):
        clusters_of(Space([Int("n", 1, 4)]), "labels", options={"labels": {"labels": "a,b"}})
