"""Names the best arm, by the latest rounds and by what the bandit recommends."""

import numpy as np

from abob_core.learn.evidence import Evidence
from abob_core.learn.trials import Estimate
from abob_core.plugin.learner_protocols import Bandit, Recommends
from abob_core.space.datatypes import Mask
from abob_core.space.space import Space


def best_arm(
    bandit: Bandit,
    evidence: Evidence,
    space: Space,
    mask: Mask | None,
    sign: float,
    searching: bool,
) -> Estimate | None:
    """Return the best of the allowed arms, if one was measured. `sign` is -1 to minimise."""
    if searching and isinstance(bandit, Recommends):
        # A search knows more than the latest rounds show, such as how good the baseline is.
        measured = evidence.measured(len(space))
        choice = bandit.recommend(measured if mask is None else measured & mask)
        mask = mask if choice is None else np.arange(len(space)) == choice
    if (standings := evidence.standings(mask)) is None:
        return None
    place = int(standings.scores.argmax())
    if not searching and isinstance(bandit, Recommends):
        measured = np.zeros(len(space), dtype=bool)
        measured[standings.arms] = True
        if (choice := bandit.recommend(measured)) is not None:
            place = int(np.searchsorted(standings.arms, choice))
    arm, mean = int(standings.arms[place]), sign * float(standings.means[place])
    return Estimate(space[arm], arm, mean, int(standings.samples[place]))
