"""The model-guided bandits: `gp`, and `auto`, which puts a safety net under it."""

from collections.abc import Iterator

from abob_core import Bandit, BanditContext, BanditPlugin, hookimpl


def _gp(context: BanditContext) -> Bandit:
    from abob_gp.workloads import PerWorkload

    return PerWorkload(context)


def _auto(context: BanditContext) -> Bandit:
    from abob_gp.auto import Auto

    return Auto(context)


@hookimpl
def abob_bandits() -> Iterator[BanditPlugin]:
    """Offer the model, with and without its net."""
    yield BanditPlugin("auto", "gp, with tsallis-drift as its safety net", _auto, standalone=True)
    yield BanditPlugin("gp", "A Gaussian process that follows the workload", _gp, standalone=True)
