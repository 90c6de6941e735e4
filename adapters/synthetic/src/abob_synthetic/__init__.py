"""The simulated scenarios of the ABoB paper."""

from collections.abc import Iterator

from abob_core import ApplierPlugin, RewardSourcePlugin, hookimpl
from abob_synthetic.simulation import Synthetic, SyntheticOptions


@hookimpl
def abob_appliers() -> Iterator[ApplierPlugin]:
    """Offer the scenarios' arms."""
    summary = "the paper's simulations: a needle, adversarial phases, a fixed or traveling optimum"
    yield ApplierPlugin("synthetic", summary, Synthetic, options=SyntheticOptions, in_process=True)


@hookimpl
def abob_reward_sources() -> Iterator[RewardSourcePlugin]:
    """Offer the scenarios' rewards."""
    summary = "the Bernoulli rewards of the paper's simulations"
    yield RewardSourcePlugin("synthetic", summary, Synthetic, options=SyntheticOptions)
