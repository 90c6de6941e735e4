"""Gives a new run the rounds of an earlier one, moved into today's knobs and ranges."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, cast

import numpy as np

from abob_core.errors import AbobError, warn
from abob_core.learn.planner import Planner
from abob_core.learn.rounds import Round
from abob_core.runlog.reader import RunLog
from abob_core.runlog.record import latest_rounds
from abob_core.space.knobs import Choice, Knob
from abob_core.space.values import Config, Labels, Value, is_number

_MIDDLE = np.array([0.5])


def learn_from(planner: Planner, folder: Path, metric: str) -> None:
    """Give a new run's bandit the rounds of an earlier run, as a prior."""
    with RunLog(folder) as log:
        rounds = latest_rounds(log, planner.policy.signals)
        logged = {past.id: past for past in log.rounds("id >= ?", rounds[0].id if rounds else 0)}
        changes = [event.time for event in log.events() if event.kind == "change"]
        settings, old_metric = log.fact("settings"), log.metrics[0].name
        shared = set(log.space.names) & set(planner.space.names)
    rounds = _one_workload(rounds, np.searchsorted(changes, [r.time for r in logged.values()]))
    if not shared:
        raise AbobError(f"learn_from: the run in {folder} tuned none of these knobs")
    metric = metric or old_metric
    if rounds and not any(metric in past.metrics for past in rounds):
        raise AbobError(f"learn_from: the run in {folder} did not measure {metric}")
    if not planner.remembers:
        warn("this bandit cannot learn from an earlier run; auto and gp can")
        return
    configs = {}
    for past in rounds:
        if metric != old_metric:
            past.value, past.told = past.metrics.get(metric), None
        values = {**(planner.baseline or {}), **settings, **logged[past.id].config}
        if (past.value is not None or past.bad) and (config := _translated(values, planner)):
            configs[past.id] = config
    if not planner.recall(rounds, configs):
        warn("the run in %s has no round that fits this job", folder)


def _one_workload(rounds: Sequence[Round], changes: Labels) -> list[Round]:
    """Return the longest spell of one workload. `changes` counts those before each round."""
    spells: defaultdict[tuple[int, int], list[Round]] = defaultdict(list)
    for past, count in zip(rounds, changes.tolist(), strict=True):
        if past.teaches:
            spells[past.workload, count].append(past)
    return max(spells.values(), key=len, default=[])


def _translated(values: Mapping[str, Any], planner: Planner) -> Config | None:
    """Return the configuration of today's space that is nearest to these values, if any is near."""
    usual = planner.baseline or {}
    config = {k.name: _value(k, values.get(k.name), usual) for k in planner.space.knobs}
    known = {name: value for name, value in config.items() if value is not None}
    return known if len(known) == len(config) else None


def _value(knob: Knob, value: Any, usual: Config) -> Value | None:
    if knob.name in usual and value == usual[knob.name]:
        return cast(Value, usual[knob.name])
    if value is None:
        return knob.points()[0] if isinstance(knob, Choice) else knob.at(_MIDDLE)[0]
    listed = knob.values if isinstance(knob, Choice) else knob.special
    if (own := next((each for each in listed if each == value), None)) is not None:
        return own
    if not is_number(value) or (isinstance(knob, Choice) and not knob.ordered):
        return None
    if isinstance(knob, Choice):
        return min(knob.values, key=lambda each: abs(each - value))
    return knob.rounded(value)
