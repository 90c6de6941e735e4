"""Conformance suites for plugins, to run with pytest. Subclass one, and name your plugin.

    class TestMine(BanditSuite):
        name = "mine"

Override the fixture `options` if the plugin needs any, or `settings` for other keys of a job.
"""

from abob_core.testing.learners import BanditSuite, PartitionerSuite, bandit_context
from abob_core.testing.systems import ApplierSuite, RewardSourceSuite, SimulationSuite

__all__ = [
    "ApplierSuite",
    "BanditSuite",
    "PartitionerSuite",
    "RewardSourceSuite",
    "SimulationSuite",
    "bandit_context",
]
