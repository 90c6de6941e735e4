"""The closing confirmation: the recommendation against the baseline, on fresh rounds.

The rounds that made an arm look best cannot also prove it, as luck is part of why it won.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import TypeAlias

from abob_core.run.gain import Gain, paired_gain
from abob_core.run.orchestrator import BASELINE, Observation, System, observe
from abob_core.run.session import Session
from abob_core.seeding import Stream, generator
from abob_core.tuner import Estimate, Trial

RunSeries: TypeAlias = Callable[
    [Sequence[Sequence[Trial]]], Iterable[tuple[int, Trial, Observation]]
]
"""Runs each series of trials back to back, and yields each round with its series' index."""
_CANDIDATES = 3
_FEWEST_PAIRS = 6
"""Even when the time is up."""


def check_baseline_round(session: Session, system: System) -> None:
    """Measure the baseline against the guards, before anything else is tried."""
    if session.job.guards and session.planner.baseline:
        trial = Trial(-1, session.planner.baseline, BASELINE, 1.0)
        session.record("check", trial, observe(system, trial))


def confirm(session: Session, run: RunSeries) -> Gain | None:
    """Compare the best arm with the baseline. One that does harm gives way to the next best."""
    planner = session.planner
    for _ in range(_CANDIDATES if planner.baseline and session.job.confirm else 0):
        if (best := planner.best()) is None:
            break
        if best.config == planner.baseline:
            same = 1.0 if best.value > 0 else None
            return Gain(same, same, same, 0.0, "inconclusive", 0.0, 0.0)
        if (pairs := _pairs(session, run, best)) is not None:
            return paired_gain(pairs, session.metric.direction)
        planner.set_aside(best.arm)
        session.checkpoint()
    return None


def _pairs(session: Session, run: RunSeries, best: Estimate) -> list[tuple[float, float]] | None:
    """Return the measured (best, baseline) pairs, or None if the best breached or was refused."""
    wanted, deadline = session.job.confirm, session.budget.seconds
    rng = generator(session.job.seed or 0, Stream.CONFIRMATION, session.planner.steps, best.arm)
    baseline = session.baseline or {}
    trials = Trial(-1, best.config, best.arm, 1.0), Trial(-1, baseline, BASELINE, 1.0)
    pairs: list[tuple[float, float]] = []
    tries = 2 * wanted
    while count := min(tries, wanted - len(pairs)):
        tries -= count
        orders = [[trials[side] for side in rng.permutation(2).tolist()] for _ in range(count)]
        values: dict[int, dict[int, float | None]] = {}
        for number, trial, seen in run(orders):
            session.record("confirm", trial, seen)
            if trial.arm == best.arm and seen.outcome in ("breach", "refused"):
                return None
            pair = values.setdefault(number, {})
            pair[trial.arm] = seen.value
            if len(pair) < 2:
                continue
            if (own := pair[best.arm]) is not None and (theirs := pair[BASELINE]) is not None:
                pairs.append((own, theirs))
            late = deadline is not None and session.elapsed >= deadline
            if late and len(pairs) >= _FEWEST_PAIRS:
                return pairs
    return pairs
