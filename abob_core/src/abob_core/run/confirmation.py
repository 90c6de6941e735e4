"""The closing confirmation: the recommendation against the baseline, on fresh rounds.

The rounds that made an arm look best cannot also prove it, as luck is part of why it won.
"""

from abob_core.run.gain import Gain, paired_gain
from abob_core.run.orchestrator import BASELINE, Observation, System, observe
from abob_core.run.session import Session
from abob_core.seeding import Stream, generator
from abob_core.tuner import Estimate, Trial

_CANDIDATES = 3
_FEWEST_PAIRS = 6
"""Even when the time is up."""


def check_baseline_round(session: Session, system: System) -> None:
    """Measure the baseline against the guards, before anything else is tried."""
    if session.job.guards and session.planner.baseline:
        trial = Trial(-1, session.planner.baseline, BASELINE, 1.0)
        session.record("check", trial, observe(system, trial))


def confirm(session: Session, system: System) -> Gain | None:
    """Compare the best arm with the baseline. One that does harm gives way to the next best."""
    planner = session.planner
    for _ in range(_CANDIDATES if planner.baseline and session.job.confirm else 0):
        if (best := planner.best()) is None:
            break
        if best.config == planner.baseline:
            same = 1.0 if best.value > 0 else None
            return Gain(same, same, same, 0.0, "inconclusive", 0.0, 0.0)
        if (pairs := _pairs(session, system, best)) is not None:
            return paired_gain(pairs, session.metric.direction)
        planner.set_aside(best.arm)
        session.checkpoint()
    return None


def _pairs(session: Session, system: System, best: Estimate) -> list[tuple[float, float]] | None:
    """Return the measured (best, baseline) pairs, or None if the best breached or was refused."""
    wanted, deadline = session.job.confirm, session.budget.seconds
    rng = generator(session.job.seed or 0, Stream.CONFIRMATION, session.planner.steps, best.arm)
    baseline = session.planner.baseline or {}
    trials = Trial(-1, best.config, best.arm, 1.0), Trial(-1, baseline, BASELINE, 1.0)
    pairs: list[tuple[float, float]] = []
    for _ in range(2 * wanted):
        seen: dict[int, Observation] = {}
        for side in rng.permutation(2).tolist():
            seen[side] = observe(system, trials[side])
            session.record("confirm", trials[side], seen[side])
            if side == 0 and seen[side].outcome in ("breach", "refused"):
                return None
        if seen[0].value is not None and seen[1].value is not None:
            pairs.append((seen[0].value, seen[1].value))
        late = deadline is not None and session.elapsed >= deadline
        if len(pairs) >= (min(wanted, _FEWEST_PAIRS) if late else wanted):
            break
    return pairs
