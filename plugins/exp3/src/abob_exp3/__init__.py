"""Bandits with exponential weights."""

from collections.abc import Iterator

from abob_core import BanditPlugin, hookimpl
from abob_exp3.exp3 import Exp3
from abob_exp3.exp3_set import Exp3Set, SetOptions
from abob_exp3.exp3pp import Exp3PlusPlus


@hookimpl
def abob_bandits() -> Iterator[BanditPlugin]:
    """Offer the EXP3 family."""
    yield BanditPlugin("exp3", "EXP3, for adversarial rewards", Exp3)
    yield BanditPlugin("exp3pp", "EXP3++, for adversarial or stochastic rewards", Exp3PlusPlus)
    summary = "EXP3-SET: an arm's loss also stands for its neighbours'"
    yield BanditPlugin("exp3-set", summary, Exp3Set, options=SetOptions)
