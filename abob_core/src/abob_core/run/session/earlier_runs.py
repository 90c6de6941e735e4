"""Reads the rounds of a log for a learner that did not choose them, under today's job."""

import logging
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from statistics import median
from typing import Any, cast

import numpy as np

from abob_core.errors import AbobError
from abob_core.learn.blame import Suspect
from abob_core.learn.context.context import TUNED, Context
from abob_core.learn.observation import BASELINE
from abob_core.learn.planner import Planner
from abob_core.plugin.learner_protocols import Feedback
from abob_core.runlog.reader import RunLog
from abob_core.runlog.schema import Round
from abob_core.space.knobs import Choice, Knob
from abob_core.space.values import Config, Value, is_number

_ROUNDS = 20_000
"""The latest rounds that are read."""
_ARMS, _REPEATS = 256, 4
"""What is passed on of them. A model keeps no more."""
_MIDDLE = np.array([0.5])
_FAULTY = 0.25
"""An arm that broke the guards in this share of its rounds is set aside."""
_log = logging.getLogger("abob")


def _telling(log: RunLog) -> list[Round]:
    """Return the latest rounds that say something of their configuration."""
    latest = "id > (SELECT coalesce(max(id), 0) FROM rounds) - ?"
    rounds, kept = list(log.rounds(latest, _ROUNDS)), []
    controls: dict[str | None, bool] = {}
    for past in reversed(rounds):
        if past.role in ("control", "hold"):
            controls[past.host] = past.outcome == "ok"
        elif past.outcome == "ok":
            controls.pop(past.host, None)
            kept.append(past)
        elif past.outcome in ("breach", "refused") and controls.pop(past.host, True):
            kept.append(past)
    return kept[::-1]


def _judged(
    rounds: Sequence[Round], planner: Planner, metric: str
) -> Iterator[tuple[Round, Feedback, str]]:
    """Hold rounds to the planner's guards, and take the effect of its signals out of `metric`."""
    limits, context = planner.referee.limits, Context(lambda *_: None)
    usual = {
        name: median(figures)
        for name in limits.relative
        if (figures := [r.metrics[name] for r in rounds if r.arm is None and name in r.metrics])
    }
    places = []
    for past in rounds:
        arm = BASELINE if past.arm is None else past.arm
        signals = planner.referee.signals_in(past.metrics)
        places.append(at := context.see(past.host, arm, signals))
        if metric in past.metrics:
            context.learn(past.host, arm, at, {TUNED: past.metrics[metric]})
    for past, at in zip(rounds, places, strict=True):
        if past.outcome == "refused":
            yield past, Feedback(0.0, None), past.detail
        elif metric in past.metrics and at.familiar:
            value, slack = past.metrics[metric], limits.slack(past.metrics, usual)
            value = past.told if past.told is not None and value == past.value else value
            value, breach = context.usual(TUNED, value, at), limits.breach(past.metrics, usual)
            told = Feedback(0.0, None, slack, value) if breach else Feedback(1.0, value, slack)
            yield past, told, breach


def rejudge(planner: Planner, log: RunLog) -> None:
    """Judge a run's own arms again, by the guards that its planner has now."""
    tuner, referee = planner.tuner, planner.referee
    verdicts: defaultdict[int, list[tuple[Round, Feedback, str]]] = defaultdict(list)
    for verdict in _judged(_telling(log), planner, log.metrics[0].name):
        verdicts[BASELINE if verdict[0].arm is None else verdict[0].arm].append(verdict)
    referee.pardon()
    rounds = []
    for arm, own in verdicts.items():
        bad = [verdict for verdict in own if verdict[1].value is None]
        if faulty := len(bad) >= _FAULTY * len(own):
            past, told, why = bad[-1]
            outcome = past.outcome if past.outcome == "refused" else "breach"
            suspect = Suspect(arm, outcome, why, past.workload or 0, value=told.breached)
            referee.condemn(None, suspect, planner.steps)
        known = tuner.baseline_arm if arm == BASELINE else arm
        kept = [v for v in own if faulty or v[1].value is not None]
        kept = [v for v in kept if (v[0].workload or 0) == tuner.context.latest][-_REPEATS:]
        rounds += [(past.id, known, told) for past, told, _ in kept if known is not None]
    rounds.sort(key=lambda entry: entry[0])
    tuner.rejudge([(arm, told) for _, arm, told in rounds[-_ARMS * _REPEATS :]])


def learn_from(planner: Planner, folder: Path, metric: str) -> None:
    """Give a new run's learner the rounds of an earlier one, as a prior."""
    tuner = planner.tuner
    with RunLog(folder) as log:
        rounds, settings, name = _one_workload(log), log.fact("settings"), log.metrics[0].name
        shared = set(log.space.names) & set(tuner.space.names)
    if not shared:
        raise AbobError(f"learn_from: the run in {folder} tuned none of these knobs")
    if rounds and not any((metric or name) in past.metrics for past in rounds):
        raise AbobError(f"learn_from: the run in {folder} did not measure {metric}")
    if not tuner.remembers:
        _log.warning("this bandit cannot learn from an earlier run; auto and gp can")
        return
    found: dict[str, tuple[Config, list[Feedback]]] = {}
    for past, told, _ in _judged(rounds, planner, metric or name):
        values = {**(planner.baseline or {}), **settings, **past.config}
        if config := _translated(values, planner):
            found.setdefault(repr(config), (config, []))[1].append(told)
    sign = 1 if tuner.setup["direction"] == "maximize" else -1
    chosen = _most_useful(list(found.values()), sign)
    arms = [(tuner.arm_for(config), own[-_REPEATS:]) for config, own in chosen]
    if recalled := [(arm, told) for arm, own in arms if arm is not None for told in own]:
        tuner.recall(recalled)
    else:
        _log.warning("the run in %s has no round that fits this job", folder)


def _one_workload(log: RunLog) -> list[Round]:
    """Return the rounds of the longest spell of one workload, between two changes."""
    changes = [event.time for event in log.events() if event.kind == "change"]
    spells: defaultdict[tuple[int | None, int], list[Round]] = defaultdict(list)
    passed = 0
    for past in _telling(log):
        while passed < len(changes) and changes[passed] < past.time:
            passed += 1
        spells[past.workload, passed].append(past)
    return max(spells.values(), key=len, default=[])


def _translated(values: Mapping[str, Any], planner: Planner) -> Config | None:
    """Return the configuration of today's space that is nearest to these values, if any is near."""
    usual = planner.baseline or {}
    config = {k.name: _value(k, values.get(k.name), usual) for k in planner.tuner.space.knobs}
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


def _most_useful(
    found: list[tuple[Config, list[Feedback]]], sign: int
) -> list[tuple[Config, list[Feedback]]]:
    """Keep the best configurations, and the first ones, which lie furthest apart."""

    def worth(place: int) -> float:
        values = [told.value for told in found[place][1] if told.value is not None]
        return sign * median(values) if values else -float("inf")

    best = sorted(range(len(found)), key=worth, reverse=True)[: _ARMS // 2]
    places = list(dict.fromkeys([*best, *range(len(found))]))[:_ARMS]
    return [found[place] for place in sorted(places)]
