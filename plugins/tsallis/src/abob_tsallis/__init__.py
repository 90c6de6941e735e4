"""Tsallis-INF, the paper's choice at both levels."""

from collections.abc import Iterator

from abob_core import BanditPlugin, hookimpl
from abob_tsallis.drift import Drift
from abob_tsallis.published import ReducedVariance, Tsallis


@hookimpl
def abob_bandits() -> Iterator[BanditPlugin]:
    """Offer the Tsallis bandits."""
    yield BanditPlugin("tsallis", "Tsallis-INF, as in the ABoB paper", Tsallis)
    yield BanditPlugin("tsallis-rv", "Tsallis-INF with reduced-variance estimates", ReducedVariance)
    yield BanditPlugin("tsallis-drift", "Tsallis-INF, scale-free and forgetful", Drift)
