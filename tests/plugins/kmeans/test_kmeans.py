import numpy as np

from abob_core import Float, PartitionerContext, Space, Tuner
from abob_kmeans import KMeans


def test_it_finds_separate_groups():
    rng = np.random.default_rng(0)
    truth = rng.integers(4, size=200)
    points = np.c_[truth // 2, truth % 2] * 0.8 + rng.uniform(0, 0.2, (200, 2))
    labels = KMeans(PartitionerContext(rng=rng, options=None)).split(points, 4)
    assert len(set(zip(truth, labels, strict=True))) == len(set(labels)) == 4


def test_a_knobs_units_do_not_change_the_clusters(registry):
    spaces = (Space([Float("x", 0, 1), Float("y", 0, top)], 200) for top in (1, 2**30))
    small, large = (Tuner(s, "tsallis", seed=3, registry=registry).clusters for s in spaces)
    assert small.tolist() == large.tolist()
    assert len(set(small)) == 14
