"""What a run came to, worked out from its log."""

import os
import statistics
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from abob_core.learn.gain import Gain, Sample, delivered_gain
from abob_core.learn.planner import Planner
from abob_core.plugin.learner_protocols import Direction
from abob_core.plugin.registry import Registry, load_registry
from abob_core.plugin.system_protocols import Regret
from abob_core.run.planner_setup import load_planner
from abob_core.run.session import Session
from abob_core.runlog.reader import RunLog
from abob_core.runlog.schema import STEPS, reading
from abob_core.space.datatypes import State
from abob_core.space.values import Config

_RECENT_ROUNDS = 50


@dataclass(frozen=True, kw_only=True)
class Result:
    """The outcome of a run. `--json` prints these same fields."""

    run_dir: Path
    steps: int
    """Rounds so far, with baseline rounds and without the closing confirmation."""
    best: Config | None
    """None until a configuration has been measured within the guards."""
    effective: Config | None
    """What the system last made of `best`, if it rounded or clamped it."""
    baseline: Config | None
    gain: Gain | None
    """The best against the baseline, from the closing confirmation."""
    regret: Regret | None
    delivered: Gain | None
    """The whole run, exploration included, against its baseline rounds."""
    metric: str
    direction: Direction
    units: Mapping[str, str]
    best_metrics: Mapping[str, float]
    """Means over the confirmation, or else over the configuration's latest rounds."""
    baseline_metrics: Mapping[str, float]
    outcomes: Mapping[str, int]
    """How many of the steps were ok, breach, refused, missing or discarded."""
    baseline_breaches: int
    changes: int
    """How many changes of workload were detected."""
    adapter: str | None
    algo: str
    seed: int
    finished: bool
    """False if the run is still going, or was interrupted or killed."""
    kept: bool
    """Whether the best configuration was left in place."""
    changed: Mapping[str, float | None] = field(default_factory=dict)
    """The knobs in which `best` differs from the baseline, each with its estimated share of the
    gain, the largest first. None where the learner cannot tell."""
    knob_units: Mapping[str, str] = field(default_factory=dict)

    @property
    def keep_baseline(self) -> bool:
        """Whether the baseline is within the guards, and is the best or was shown to beat it."""
        beaten = self.gain is not None and self.gain.verdict == "worse"
        same = self.best is not None and self.best == self.baseline
        return same or (beaten and not self.baseline_breaches)

    def as_dict(self) -> State:
        """Return the result as data that JSON can hold."""
        return {**asdict(self), "run_dir": str(self.run_dir)}


def conclude(
    session: Session,
    *,
    finished: bool,
    gain: Gain | None = None,
    regret: Sequence[tuple[int, Regret]] = (),
    kept: bool = False,
) -> Result:
    """Record how a run ended, and return its result. `regret` is a curve over the steps."""
    conclusion = {
        "steps": session.planner.steps,
        **_recommendation(session.planner),
        "gain": gain and asdict(gain),
        "regret": [[step, float(at.fixed), float(at.dynamic)] for step, at in regret],
        "finished": finished,
        "kept": kept,
    }
    session.checkpoint(conclusion=conclusion)
    with RunLog(session.run_dir) as log:
        return _result(log, conclusion)


def read_result(
    run: RunLog | str | os.PathLike[str], *, registry: Registry | None = None
) -> Result:
    """Return the result of a run so far, whether it finished, was killed or is still going."""
    if not isinstance(run, RunLog):
        with RunLog(run) as log:
            return read_result(log, registry=registry)
    with reading(run.folder):
        conclusion = run.fact("conclusion", required=False)
        if conclusion is None or conclusion["steps"] != run.steps:
            planner = load_planner(run, registry or load_registry())
            conclusion = {**_recommendation(planner), "finished": False}
        return _result(run, conclusion)


def _recommendation(planner: Planner) -> State:
    best = planner.best()
    return {"best": best and best.arm, "shares": best and planner.tuner.contributions(best.arm)}


def _changed(
    best: Config | None, baseline: Config | None, shares: Mapping[str, float]
) -> dict[str, float | None]:
    names = [name for name in best if best[name] != baseline[name]] if best and baseline else []
    return {name: shares.get(name) for name in sorted(names, key=lambda n: -shares.get(n, 0))}


def _result(log: RunLog, conclusion: Mapping[str, Any]) -> Result:
    arm, gain, regret = conclusion["best"], conclusion.get("gain"), conclusion.get("regret")
    tuned, tuner = log.metrics[0], log.fact("tuner")
    levels = dict.fromkeys(filter(None, (tuner["parent"], tuner["child"])))
    breaches = "SELECT count(*) FROM rounds WHERE arm IS NULL AND outcome = 'breach'"
    outcomes = f"SELECT outcome, count(*) FROM rounds WHERE {STEPS} GROUP BY outcome"
    best = None if arm is None else log.space[arm]
    usual = _recent_metrics(log, None) if log.baseline else {}
    if not usual and (own := _baseline_arm(log)) is not None:
        usual = _recent_metrics(log, own)
    return Result(
        run_dir=log.folder,
        steps=log.steps,
        best=best,
        effective=None if arm is None else _effective(log, arm),
        baseline=log.baseline,
        gain=Gain(**gain) if gain else None,
        regret=Regret(*regret[-1][1:]) if regret else None,
        delivered=_delivered(log),
        metric=tuned.name,
        direction=tuned.direction,
        units={metric.name: metric.unit for metric in log.metrics},
        best_metrics=usual if best == log.baseline else _recent_metrics(log, arm) if best else {},
        baseline_metrics=usual,
        outcomes={row[0]: row[1] for row in log.query(outcomes)},
        baseline_breaches=next(log.query(breaches))[0],
        changes=sum(event.kind == "change" for event in log.events()),
        adapter=log.job["adapter"],
        algo="/".join(levels),
        seed=tuner["seed"],
        finished=conclusion["finished"],
        kept=conclusion.get("kept", False),
        changed=_changed(best, log.baseline, conclusion.get("shares") or {}),
        knob_units=log.space.units,
    )


def _baseline_arm(log: RunLog) -> int | None:
    return next((arm for arm, config in enumerate(log.space) if config == log.baseline), None)


def _effective(log: RunLog, arm: int) -> Config | None:
    latest = "SELECT id FROM rounds WHERE arm = ? AND outcome = 'ok' ORDER BY id DESC LIMIT 1"
    return next((past.effective for past in log.rounds(f"id = ({latest})", arm)), None)


def _recent_metrics(log: RunLog, arm: int | None) -> dict[str, float]:
    latest = "SELECT id FROM rounds WHERE arm IS ? AND value NOT NULL ORDER BY id DESC LIMIT ?"
    rounds = list(log.rounds(f"id IN ({latest})", arm, _RECENT_ROUNDS))
    last_step = next(log.query(f"SELECT id FROM rounds WHERE {STEPS} ORDER BY id DESC"), (0,))[0]
    closing = [past for past in rounds if past.kind == "confirm" and past.id > last_step]
    values: dict[str, list[float]] = {}
    for past in closing or rounds:
        for name, value in past.metrics.items():
            values.setdefault(name, []).append(value)
    return {name: statistics.mean(seen) for name, seen in values.items()}


def _delivered(log: RunLog) -> Gain | None:
    if log.baseline is None:
        return None
    measured = f"SELECT arm, coalesce(told, value) AS v FROM rounds WHERE {STEPS} AND v NOT NULL"
    (lowest,) = next(log.query(f"SELECT min(v) FROM ({measured})"))
    # Measured from the lowest value, sums of squares keep their precision.
    sums = "count(*), avg(v - ?1), total((v - ?1) * (v - ?1))"
    samples = {
        arm: Sample(count, lowest + mean, max(0.0, squares - count * mean * mean))
        for arm, count, mean, squares in log.query(
            f"SELECT arm, {sums} FROM ({measured}) GROUP BY arm", lowest
        )
    }
    if (baseline := samples.pop(None, None)) is None:
        return None
    return delivered_gain(list(samples.values()), baseline, lowest > 0, log.metrics[0].direction)
