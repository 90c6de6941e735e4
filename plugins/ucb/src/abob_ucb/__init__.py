"""UCB1, and the uniform choice that the paper tries as a child."""

from collections.abc import Iterator

from abob_core import BanditPlugin, hookimpl
from abob_ucb.ucb1 import Ucb1
from abob_ucb.uniform import Uniform


@hookimpl
def abob_bandits() -> Iterator[BanditPlugin]:
    """Offer UCB1 and the uniform choice."""
    yield BanditPlugin("ucb", "UCB1, for rewards that do not change", Ucb1)
    yield BanditPlugin("uniform", "chooses at random and learns nothing", Uniform)
