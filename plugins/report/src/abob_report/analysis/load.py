"""Tells what the load and the workload did to each round from what its configuration did."""

from dataclasses import dataclass

import numpy as np

from abob_core import Array, Labels, Mask
from abob_core.driving import BASELINE
from abob_report.analysis.rounds import Rounds
from abob_report.analysis.scale import Scale

_RIDGE = 0.01
"""A signal must have moved by about 10% before its slope is believed."""
_FEWEST_TO_AVERAGE = 4
_TAIL, _LEAST_MARGIN = 0.1, 0.15
"""A signal is usual within its workload's deciles, widened by their distance and by 15%."""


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
    used &= ~_strays(rounds)
    if not used.any():
        return Levelled(values, baseline)
    arms, kinds, measured = rounds.arms[used], rounds.workloads[used], rounds.values[used]
    log = bool(measured.min() > 0)
    tame = Scale.of(arms, measured).forward(measured)
    effect = _effect(rounds, used, tame)
    scores, tame = (np.log(measured) if log else measured) - effect, tame - effect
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


def _strays(rounds: Rounds) -> Mask:
    """Find the rounds whose signals do not fit their workload: spikes, and a new one's first."""
    found = np.zeros(len(rounds.arms), bool)
    for signal in map(_placed, rounds.signals.values()):
        for kind in np.unique(rounds.workloads[known := ~np.isnan(signal)]):
            own = known & (rounds.workloads == kind)
            low, high = np.quantile(signal[own], [_TAIL, 1 - _TAIL])
            margin = high - low + _LEAST_MARGIN
            found |= own & ((signal < low - margin) | (signal > high + margin))
    return found


def _effect(rounds: Rounds, used: Mask, scores: Array) -> Array:
    """Regress on the signals among repeats of one configuration, so no knob can pass for load."""
    kinds = rounds.workloads[used]
    gaps = [_about(_placed(signal[used]), kinds) for signal in rounds.signals.values()]
    if not gaps:
        return np.zeros(len(scores))
    pairs = (rounds.arms[used] - BASELINE) * (int(kinds.max()) + 1) + kinds
    repeats = np.unique(pairs, return_inverse=True)[1]
    moves = np.column_stack([_about(gap, repeats) for gap in gaps])
    ridge = _RIDGE * np.eye(len(gaps))
    slopes = np.linalg.solve(moves.T @ moves + ridge, moves.T @ _about(scores, repeats))
    effect: Array = np.column_stack(gaps) @ slopes
    return effect


def _placed(signal: Array) -> Array:
    """Use a scale that is logarithmic down to a hundredth of the usual size, and then linear."""
    sizes = np.abs(signal[np.isfinite(signal) & (signal != 0)])
    usual = float(np.median(sizes)) if len(sizes) else 1.0
    with np.errstate(over="ignore"):
        return np.arcsinh(100 * np.clip(signal / usual, -1e9, 1e9))


def _about(values: Array, groups: Labels) -> Array:
    """Return each value less its group's mean, and 0 for one that is missing."""
    known = ~np.isnan(values)
    sums, counts = np.bincount(groups, np.where(known, values, 0)), np.bincount(groups, known)
    return np.where(known, values - (sums / np.maximum(counts, 1))[groups], 0)
