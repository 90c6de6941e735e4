"""The bandit `gp`, which is guided by a Gaussian process. It is also the default, `auto`."""

from collections.abc import Iterator

from abob_core import Bandit, BanditContext, BanditPlugin, hookimpl


def _gp(context: BanditContext) -> Bandit:
    from abob_gp.bandit import GaussianProcessBandit

    return GaussianProcessBandit(context)


@hookimpl
def abob_bandits() -> Iterator[BanditPlugin]:
    """Offer the learner under both of its names."""
    summaries = {
        "auto": "The default, which is gp",
        "gp": "A Gaussian process that follows the workload",
    }
    for name, summary in summaries.items():
        yield BanditPlugin(name, summary, _gp, standalone=True, clustered=False, api=4)
