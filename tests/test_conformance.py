"""Every first-party plugin has a conformance suite. Those that need no set-up are here."""

import re

import pytest

from abob_core import BanditPlugin, PartitionerPlugin, load_registry, testing
from harness import ROOT


class TestTsallis(testing.BanditSuite):
    name = "tsallis"


class TestTsallisRv(testing.BanditSuite):
    name = "tsallis-rv"


class TestKMeans(testing.PartitionerSuite):
    name = "kmeans"


class TestGrid(testing.PartitionerSuite):
    name = "grid"


class TestRandom(testing.PartitionerSuite):
    name = "random"


class TestLabels(testing.PartitionerSuite):
    name = "labels"

    @pytest.fixture
    def options(self):
        return {"labels": list("abc") * 20}


class TestStorage(testing.ApplierSuite, testing.RewardSourceSuite):
    name = "storage"

    @pytest.fixture
    def options(self):
        return {"size_mb": 8}


def test_no_plugin_goes_without_a_suite():
    sources = "".join(path.read_text() for path in (ROOT / "tests").rglob("test_*.py"))
    classes = re.findall(r'class \w+\((.*Suite.*)\):\n(?:.*\n){0,3}? +name = "(.+)"', sources)
    suites = {
        BanditPlugin.kind: "Bandit",
        PartitionerPlugin.kind: "Partitioner",
        "adapter": "Applier|Simulation",
        "reward source": "RewardSource|Simulation",
    }
    ours = [o for o in load_registry().offers if o.kind in suites and o.provider.endswith("(abob)")]
    assert len(ours) > 20
    assert not [
        (offer.kind, offer.name)
        for offer in ours
        if not any(name == offer.name and re.search(suites[offer.kind], b) for b, name in classes)
    ]
