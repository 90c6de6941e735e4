"""Tells what the load and the workload did to each round from what its configuration did."""

from dataclasses import dataclass

import numpy as np

from abob_core import Array
from abob_core.driving import BASELINE, without_load
from abob_report.analysis.rounds import STRAY, Rounds
from abob_report.analysis.scale import Scale

_FEWEST_TO_AVERAGE = 4


@dataclass(frozen=True)
class Levelled:
    """The rounds of a run with context, made comparable."""

    values: Array
    """Each telling round's metric, as if under the usual signals of the chosen workload."""
    baseline: Array
    """What the baseline would have given in each round. NaN in a workload that never ran it."""


def level(rounds: Rounds, workload: int) -> Levelled:
    """Take out the signals' effect within each workload, and then the steps between workloads."""
    values, baseline = np.full((2, len(rounds.arms)), np.nan)
    used = rounds.telling & ~np.isnan(rounds.values)
    used &= rounds.findings != STRAY
    if not used.any():
        return Levelled(values, baseline)
    arms, kinds, measured = rounds.arms[used], rounds.workloads[used], rounds.values[used]
    log = bool(measured.min() > 0)
    tame = Scale.of(arms, measured).forward(measured)
    signals = {name: signal[used] for name, signal in rounds.signals.items()}
    scores = without_load(measured, signals, arms, kinds)
    scores, measured = (np.log(scores), np.log(measured)) if log else (scores, measured)
    effect = measured - scores
    tame -= effect
    usual, levels = np.full(len(scores), np.nan), np.zeros(kinds.max() + 1)
    seen = np.unique(kinds)
    anchored = len(np.unique(kinds[arms == BASELINE])) == len(seen)
    for kind in seen:
        own = kinds == kind
        if len(places := np.flatnonzero(own & (arms == BASELINE))):
            count = min(int(len(places) ** 0.5), len(places) // _FEWEST_TO_AVERAGE)
            parts = np.array_split(places, max(1, count))
            knots = [part.mean() for part in parts], [tame[part].mean() for part in parts]
            usual[own] = np.interp(np.flatnonzero(own), *knots)
        levels[kind] = tame[places if anchored else own].mean()
    scores += levels[workload if workload in seen else kinds[-1]] - levels[kinds]
    back = Scale(log, 0.0, 0.0).back
    values[used], baseline[used] = back(scores), back(usual + effect)
    return Levelled(values, baseline)
