"""What the runs of each contender come to, and how that stands against flat."""

import math
import statistics
from collections.abc import Mapping
from dataclasses import dataclass

from abob_compare.contenders import FLAT, Contender
from abob_compare.playing import Run


@dataclass(frozen=True)
class Score:
    """A contender's runs by seed. Regret is against the best fixed arm unless it says otherwise."""

    contender: Contender
    runs: Mapping[int, Run]
    flat: "Score | None" = None
    """What it is measured against."""

    @property
    def regrets(self) -> list[float]:
        """Each seed's regret at the end."""
        return [run.fixed[-1] for run in self.runs.values()]

    @property
    def mean(self) -> float:
        """The mean regret."""
        return statistics.fmean(self.regrets)

    @property
    def deviation(self) -> float | None:
        """The sample standard deviation of the regret. One seed has none."""
        return statistics.stdev(self.regrets) if len(self.runs) > 1 else None

    @property
    def dynamic(self) -> float:
        """The mean regret against the best arm of each moment."""
        return statistics.fmean(run.dynamic[-1] for run in self.runs.values())

    @property
    def worst_seed(self) -> int:
        """The seed with the most regret."""
        return max(self.runs, key=lambda seed: self.runs[seed].fixed[-1])

    @property
    def gain(self) -> float | None:
        """The share of flat's regret that was saved. Positive is better, whatever flat's sign."""
        if self.flat is None or not self.flat.mean:
            return None
        return (self.flat.mean - self.mean) / abs(self.flat.mean)

    @property
    def p_value(self) -> float | None:
        """Welch's two-sided test against flat. It needs two seeds, and some spread."""
        if self.flat is None or not (self.deviation or self.flat.deviation):
            return None
        from scipy.stats import ttest_ind_from_stats

        own, flat = ((s.mean, s.deviation, len(s.runs)) for s in (self, self.flat))
        chance = float(ttest_ind_from_stats(*own, *flat, equal_var=False).pvalue)
        return chance if math.isfinite(chance) else None


def scores(runs: Mapping[Contender, Mapping[int, Run]]) -> list[Score]:
    """Score each contender against its own flat form or, lacking that, the first flat one."""
    flats = {who: Score(who, own) for who, own in runs.items() if who.clusters == FLAT}
    first = next(iter(flats.values()), None)
    return [
        flats.get(who) or Score(who, own, flats.get(who.flat, first)) for who, own in runs.items()
    ]
