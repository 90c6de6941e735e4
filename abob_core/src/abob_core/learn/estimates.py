"""Which arm is best, and what each is worth, by the trials in the record."""

import math
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from abob_core.learn.bandits.learner import Learner
from abob_core.learn.context.context import Context
from abob_core.learn.context.workloads import steady_rounds
from abob_core.learn.rounds import TUNED, Record
from abob_core.learn.trials import BASELINE, Estimate
from abob_core.space.datatypes import Array, Labels, Mask

_MEAN_ROUNDS = 24


@dataclass(frozen=True)
class Estimates:
    """All values are corrected for the load by today's estimate of it, however old the round."""

    record: Record
    context: Context
    learner: Learner

    def best(self, workload: int, allowed: Mask | None) -> Estimate | None:
        """Return the best of the allowed arms that have been measured.

        A bandit that can recommend an arm is asked. Otherwise the arms are ranked by a cautious
        mean over the rounds since the workload last changed.
        """
        learner, arms = self.learner, self.learner.arms
        listed = arms.baseline is not None
        trials = self.record.trials(workload)
        rounds = [past for past in trials if past.teaches and (listed or past.arm != BASELINE)]
        rows = arms.rows([past.arm for past in rounds])
        clean = np.array([past.clean for past in rounds], dtype=bool)
        values = np.where(clean, learner.sign * self.context.usual(rounds), np.nan)
        eligible = clean if allowed is None else clean & allowed[rows]
        # A search knows more than the latest rounds show, so it may name any measured arm.
        if arms.grows and eligible.any():
            choice = learner.recommend(rows[eligible], workload)
            eligible = eligible if choice is None else eligible & (rows == choice)
        if not eligible.any():
            return None
        start = len(rows) - steady_rounds(rows, _tamed(values))
        start = min(start, int(np.flatnonzero(eligible)[-1]))
        rows, values, eligible = rows[start:], values[start:], eligible[start:]
        row = None if arms.grows else learner.recommend(rows[eligible], workload)
        row = _top_row(rows, values, eligible) if row is None else row
        own = values[eligible & (rows == row)]
        mean = learner.sign * sum((own / len(own)).tolist())
        return Estimate(arms.space[row], arms.arm(row), mean, len(own))

    def means(self, workload: int) -> dict[int, float]:
        """Return each arm's mean over its latest clean trials, or with none, its last breach."""
        rounds = [r for r in self.record.trials(workload) if r.teaches and r.value is not None]
        clean, breached = defaultdict(list), {}
        for past, value in zip(rounds, self.context.usual(rounds).tolist(), strict=True):
            if past.clean:
                clean[past.arm].append(value)
            else:
                breached[past.arm] = value
        latest = {arm: values[-_MEAN_ROUNDS:] for arm, values in clean.items()}
        return breached | {arm: sum(v / len(own) for v in own) for arm, own in latest.items()}

    def at_present_load(self, value: float) -> float:
        """Return what a value at the usual load comes to under the latest signals."""
        signals = next((r.signals for r in reversed(self.record.recent) if r.signals), {})
        return self.context.at_load({TUNED: value}, signals, self.context.latest)[TUNED]


def _top_row(rows: Labels, values: Array, eligible: Mask) -> int:
    """Return the eligible arm with the highest cautious mean. NaN stands for a penalty."""
    tamed = _tamed(values)
    seen, index, counts = np.unique(rows, return_inverse=True, return_counts=True)
    means = np.bincount(index, tamed) / counts
    spare = len(tamed) - len(seen)
    noise = math.sqrt(((tamed - means[index]) ** 2).sum() / spare) if spare else 0.0
    # One sample could be anything, so it counts for half. The margin is what the luckiest of this
    # many equal arms would show.
    centred = np.where(counts > 1, means, (means + means.mean()) / 2)
    scores = centred - noise * np.sqrt(2 * math.log(len(seen)) / counts)
    if not spare:
        scores += 1e-9 * np.bincount(index, np.argsort(np.argsort(values))) / len(values)
    return int(seen[np.where(np.isin(seen, rows[eligible]), scores, -np.inf).argmax()])


def _tamed(values: Array) -> Array:
    """Pull the most extreme value at each end in, rate a penalty as the worst, and rescale."""
    measured = np.sort(values[~np.isnan(values)])
    trim = int(len(measured) >= 8)
    low, high = measured[trim], measured[-1 - trim]
    clipped = np.clip(np.where(np.isnan(values), low, values), low, high)
    tamed: Array = clipped / (max(abs(low), abs(high)) or 1.0)
    return tamed
