"""Works out a run's result, from what its planner concluded and from its log."""

import statistics
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from abob_core.learn.confirm.gain import Gain, Sample, delivered_gain
from abob_core.learn.planner import Planner
from abob_core.learn.rounds import Record
from abob_core.learn.trials import BASELINE
from abob_core.plugin.system_protocols import Regret
from abob_core.run.results.result import Excluded, Result, Workload
from abob_core.runlog.reader import RunLog
from abob_core.runlog.record import read_record, read_rounds
from abob_core.runlog.schema import STEPS
from abob_core.space.datatypes import State
from abob_core.space.values import Config

_WORKLOAD_ROUNDS = 1000
"""A workload's signals are described by so many of its latest rounds."""


def conclusion_of(planner: Planner, closing: Gain | None = None, kept: bool = False) -> State:
    """Return all of a result that the log does not show. `closing` is the confirmation's gain."""
    snapshot = planner.snapshot(closing, detailed=True)
    best, gain = snapshot.best.arm if snapshot.best else None, snapshot.confirmed
    return {
        "steps": planner.steps,
        "best": best,
        "gain": gain and asdict(gain),
        "anytime": gain is not closing,
        "restarts": planner.restarts(ending_on=best if kept else BASELINE),
        "finished": False,
        "kept": kept,
        **(asdict(snapshot.details) if snapshot.details else {}),
    }


def _workload(
    log: RunLog, record: Record, number: int, arm: int | None, gain: float | None
) -> Workload:
    (count,) = next(
        log.query(f"SELECT count(*) FROM rounds WHERE workload = ? AND {STEPS}", number)
    )
    own = [past for past in record if past.workload == number and past.is_step]
    clean, signals = [past for past in own if past.outcome == "ok"][-_WORKLOAD_ROUNDS:], {}
    for name in record.signals or ():
        if values := [past.metrics[name] for past in clean if name in past.metrics]:
            signals[name] = statistics.median(values)
    return Workload(signals, count, None if arm is None else log.space[arm], gain)


def _changed(
    best: Config | None, baseline: Config | None, shares: Mapping[str, float]
) -> dict[str, float | None]:
    names = [name for name in best if best[name] != baseline[name]] if best and baseline else []
    return {name: shares.get(name) for name in sorted(names, key=lambda n: -shares.get(n, 0))}


def result_of(log: RunLog, conclusion: Mapping[str, Any]) -> Result:
    """Return a run's result. Its conclusion may be of any format."""
    record = read_record(log, log.fact("checkpoint"))
    for past in read_rounds(log, "id > ?", record.count):
        record.add(past)
    arm, gain, regret = conclusion["best"], conclusion.get("gain"), conclusion.get("regret")
    tuned, tuner = log.metrics[0], log.fact("tuner")
    levels = dict.fromkeys(filter(None, (tuner["parent"], tuner["child"])))
    breaches = "SELECT count(*) FROM rounds WHERE arm IS NULL AND outcome = 'breach'"
    held = f"SELECT count(*) FROM rounds WHERE {STEPS} AND role IN ('hold', 'rest')"
    passed = conclusion.get("passed_over")
    best = None if arm is None else log.space[arm]
    own = BASELINE if best == log.baseline else arm
    effective = [past.effective for past in record if (past.arm, past.outcome) == (own, "ok")]
    workloads = enumerate(conclusion.get("workloads", ()))
    return Result(
        run_dir=log.folder,
        steps=log.steps,
        best=best,
        effective=effective[-1] if best and effective else None,
        baseline=log.baseline,
        gain=Gain(**gain) if gain else None,
        regret=Regret(*regret[-1][1:]) if regret else None,
        delivered=_delivered(log),
        metric=tuned.name,
        direction=tuned.direction,
        units={metric.name: metric.unit for metric in log.metrics},
        best_metrics=record.means(own) if best else {},
        baseline_metrics=record.means(BASELINE),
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
        banned=[Excluded(log.space[row], why) for row, why in conclusion.get("banned", ())],
        passed_over=passed and Excluded(log.space[passed[0]], passed[2], passed[1]),
        workloads=[_workload(log, record, number, *rest) for number, rest in workloads],
    )


def _delivered(log: RunLog) -> Gain | None:
    # Where a restart stands between them, baseline rounds do not fall at random times.
    if log.baseline is None or any(knob.restart for knob in log.space.knobs):
        return None
    # Only the baseline rounds that chance picked are a fair sample, and only of the exploring.
    chosen = f"{STEPS} AND coalesce(role, '') NOT IN ('control', 'hold', 'rest') AND v NOT NULL"
    chosen += " AND finding IS NOT 'incident'"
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
