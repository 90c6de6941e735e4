"""Works out a run's result, from its planner and its log."""

import os
import statistics
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

from abob_core.job.job import signal_names
from abob_core.learn.confirm.gain import Gain, Sample, delivered_gain
from abob_core.learn.planner import Planner
from abob_core.plugin.registry import Registry, load_registry
from abob_core.plugin.system_protocols import Regret
from abob_core.run.results.result import Excluded, Result, Workload
from abob_core.run.results.status import guessed_gain, standing
from abob_core.run.session.catching_up import load_planner
from abob_core.run.session.session import Session
from abob_core.runlog.reader import RunLog
from abob_core.runlog.schema import STEPS, reading
from abob_core.space.datatypes import State
from abob_core.space.values import Config

_RECENT_ROUNDS = 50
_UNTROUBLED = "coalesce(role, '') NOT IN ('control', 'hold')"


def conclude(
    session: Session,
    *,
    finished: bool,
    gain: Gain | None = None,
    regret: Sequence[tuple[int, Regret]] = (),
    kept: bool = False,
) -> Result:
    """Record how a run ended, and return its result. `regret` is a curve over the steps."""
    conclusion: State = {
        "steps": session.planner.steps,
        **_recommendation(session.planner, gain),
        "regret": [[step, float(at.fixed), float(at.dynamic)] for step, at in regret],
        "finished": finished,
        "kept": kept,
    }
    if kept and not session.planner.restarts.runs(None, conclusion["best"]):
        conclusion["restarts"] = session.planner.restarts.total + len(
            session.planner.restarts.hosts
        )
    left = session.space[conclusion["best"]] if kept else session.baseline
    session.conclude(finished, gain, left)
    session.checkpoint(conclusion=conclusion)
    with RunLog(session.run_dir, check=False) as log:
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


def _recommendation(planner: Planner, closing: Gain | None = None) -> State:
    (best, gain), tuner, referee = standing(planner, closing), planner.tuner, planner.referee
    latest = tuner.context.latest
    numbers = range(len(tuner.context.workloads)) if referee.signals else ()
    bests = [best if number == latest else planner.best(number) for number in numbers]
    return {
        "best": best and best.arm,
        "shares": best and tuner.contributions(best.arm),
        "gain": gain and asdict(gain),
        "restarts": planner.restarts.total + planner.restarts.owed,
        "anytime": gain is not closing,
        "banned": list(referee.sanctions.banned.items()),
        "passed_over": best and referee.sanctions.passed_over(best, latest, planner.steps),
        "baseline_sound": planner.worked and not referee.blame.baseline_at_fault,
        "workloads": [[b and b.arm, guessed_gain(planner, b, n)] for n, b in enumerate(bests)],
    }


def _workload(log: RunLog, number: int, arm: int | None, gain: float | None) -> Workload:
    own = f"workload = ? AND {STEPS}"
    (count,) = next(log.query(f"SELECT count(*) FROM rounds WHERE {own}", number))
    latest = f"SELECT id FROM rounds WHERE {own} AND outcome = 'ok' ORDER BY id DESC LIMIT 1000"
    rounds, signals = list(log.rounds(f"id IN ({latest})", number)), {}
    for name in signal_names(log.job["context"]):
        if values := [past.metrics[name] for past in rounds if name in past.metrics]:
            signals[name] = statistics.median(values)
    return Workload(signals, count, None if arm is None else log.space[arm], gain)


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
    held = f"SELECT count(*) FROM rounds WHERE {STEPS} AND role IN ('hold', 'rest')"
    passed = conclusion.get("passed_over")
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
        outcomes=log.outcomes(),
        baseline_breaches=0 if conclusion.get("baseline_sound") else next(log.query(breaches))[0],
        changes=sum(event.kind == "change" for event in log.events()),
        adapter=log.job["adapter"],
        algo="/".join(levels),
        seed=tuner["seed"],
        finished=conclusion["finished"],
        kept=conclusion.get("kept", False),
        changed=_changed(best, log.baseline, conclusion.get("shares") or {}),
        knob_units=log.space.units,
        anytime=conclusion.get("anytime", False),
        restarts=conclusion.get("restarts", 0),
        held=next(log.query(held))[0],
        banned=[Excluded(log.space[own], why) for own, why in conclusion.get("banned", ())],
        passed_over=passed and Excluded(log.space[passed[0]], passed[2], passed[1]),
        workloads=[_workload(log, n, *w) for n, w in enumerate(conclusion.get("workloads", ()))],
    )


def _baseline_arm(log: RunLog) -> int | None:
    return next((arm for arm, config in enumerate(log.space) if config == log.baseline), None)


def _effective(log: RunLog, arm: int) -> Config | None:
    latest = "SELECT id FROM rounds WHERE arm = ? AND outcome = 'ok' ORDER BY id DESC LIMIT 1"
    return next((past.effective for past in log.rounds(f"id = ({latest})", arm)), None)


def _recent_metrics(log: RunLog, arm: int | None) -> dict[str, float]:
    present = "workload IS (SELECT workload FROM rounds ORDER BY id DESC LIMIT 1)"
    own = f"arm IS ? AND value NOT NULL AND {_UNTROUBLED} AND {present}"
    latest = f"SELECT id FROM rounds WHERE {own} ORDER BY id DESC LIMIT ?"
    rounds = list(log.rounds(f"id IN ({latest})", arm, _RECENT_ROUNDS))
    last_step = next(log.query(f"SELECT id FROM rounds WHERE {STEPS} ORDER BY id DESC"), (0,))[0]
    closing = [past for past in rounds if past.kind == "confirm" and past.id > last_step]
    values: dict[str, list[float]] = {}
    for past in closing or rounds:
        for name, value in past.metrics.items():
            values.setdefault(name, []).append(value)
    return {name: statistics.mean(seen) for name, seen in values.items()}


def _delivered(log: RunLog) -> Gain | None:
    # Where a restart stands between them, baseline rounds do not fall at random times.
    if log.baseline is None or any(knob.restart for knob in log.space.knobs):
        return None
    # Only the baseline rounds that chance picked are a fair sample, and only of the exploring.
    chosen = f"{STEPS} AND coalesce(role, '') NOT IN ('control', 'hold', 'rest') AND v NOT NULL"
    onset = "SELECT id - 1 FROM rounds WHERE role = 'control' AND outcome != 'ok'"
    chosen += f" AND (outcome = 'ok' OR id NOT IN ({onset}))"
    arm = "CASE WHEN role IS NULL THEN arm ELSE coalesce(arm, -1) END AS arm"
    measured = f"SELECT {arm}, coalesce(told, value) AS v FROM rounds WHERE {chosen}"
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
