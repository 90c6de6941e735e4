"""Conformance suites for plugins, to run with pytest. Subclass one, and name your plugin.

    class TestMine(BanditSuite):
        name = "mine"

Override the fixture `options` if the plugin needs any, or `settings` for other keys of a job.
"""

try:
    import pytest  # noqa: F401
except ModuleNotFoundError as error:
    if error.name != "pytest":
        raise
    raise ModuleNotFoundError(
        "abob_core.testing needs pytest; install it with `pip install pytest`", name="pytest"
    ) from None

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
