"""What a bandit is taught of a round, whether it has just ended or is long past."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from statistics import median

from msgspec.structs import replace

from abob_core.learn.bandits.learner import Learner, Lesson
from abob_core.learn.baseline import Baseline
from abob_core.learn.context.context import Context
from abob_core.learn.guards import Guard, breaches
from abob_core.learn.rounds import Record, Round
from abob_core.learn.trials import BASELINE, Metrics
from abob_core.plugin.learner_protocols import Feedback
from abob_core.space.values import Config

_ARMS, _REPEATS = 256, 4
"""Of rounds that are judged anew, a bandit is given the latest few of so many arms."""
_FAULTY = 0.25
"""An arm that broke the guards in this share of its past rounds is at fault."""
_RETEACH_AT = (16, 32, 64, 128, 256)
"""After these rounds, the load's effect is known so much better that the bandit starts over."""
_RETEACH_CHANGE = 0.1
"""That takes time, so it is done only if the load has moved the metric by this share."""


def lesson(past: Round, context: Context, guards: Sequence[Guard], usual: Metrics) -> Lesson:
    """Return what a clean or a faulty round teaches. `usual` holds the baseline's metrics."""
    value = context.usual_value(past)
    slack = tuple(guard.slack(past.metrics, usual) for guard in guards)
    told = Feedback(1.0, value, slack) if past.clean else Feedback(0.0, None, slack, value)
    return Lesson(past.arm, past.workload, told)


def judged_anew(
    rounds: Sequence[Round], context: Context, guards: Sequence[Guard]
) -> Iterator[tuple[Round, Lesson]]:
    """Hold the rounds that teach something to today's guards. Yield copies, with their lessons.

    Each is compared with the baseline as it was at the time, or else with its first round.
    """
    record = Record(())
    baseline = Baseline(record, context, guards)
    firsts = {(r.host, r.workload): r for r in reversed(rounds) if r.arm == BASELINE and r.clean}
    for past in firsts.values():
        record.add(replace(past))
    for past in rounds:
        if past.arm == BASELINE:
            record.add(replace(past))
        if past.teaches and past.role not in ("control", "hold"):
            usual = baseline.beside(past)
            if past.outcome in ("ok", "breach"):
                detail = breaches(guards, past.metrics, {} if past.arm == BASELINE else usual)
                past = replace(past, outcome="breach" if detail else "ok", detail=detail)
                past.finding = "fault" if detail else None
            yield past, lesson(past, context, guards, usual)


def all_lessons(
    record: Record, context: Context, guards: Sequence[Guard], learner: Learner
) -> list[Lesson]:
    """Return all that a new bandit would have learnt from the trials in the record."""
    listed = learner.arms.baseline is not None
    judged = judged_anew(list(record), context, guards)
    return [own for past, own in judged if past.is_trial and (listed or past.arm != BASELINE)]


def correct_early_rounds(
    record: Record, context: Context, guards: Sequence[Guard], learner: Learner
) -> None:
    """Now and then, teach the bandit all its rounds again, with the load's effect as now known."""
    trials = record.trials(context.latest)
    due = context.effects and len(trials) in _RETEACH_AT and learner.relearns
    if due and context.spread(trials) > _RETEACH_CHANGE:
        learner.reteach(all_lessons(record, context, guards, learner), context.latest)


def harm_by_arm(
    judged: Iterable[tuple[Round, Lesson]], workload: int
) -> tuple[list[Round], list[Lesson]]:
    """Return a bad round of each arm that is at fault, and the lessons of a workload to pass on."""
    by_arm, faults, kept = defaultdict(list), [], []
    for past, own in judged:
        by_arm[past.arm].append((past, own))
    for pairs in by_arm.values():
        bad = [past for past, _ in pairs if not past.clean]
        if faulty := len(bad) >= _FAULTY * len(pairs):
            faults.append(bad[-1])
        kept += [p for p in pairs if (faulty or p[0].clean) and p[0].workload == workload][
            -_REPEATS:
        ]
    kept.sort(key=lambda pair: pair[0].id)
    return faults, [own for _, own in kept[-_ARMS * _REPEATS :]]


def most_useful(
    lessons: Iterable[tuple[Config, Lesson]], sign: float
) -> list[tuple[Config, list[Feedback]]]:
    """Of another run's configurations, keep the best ones, and the first, which lie far apart."""
    configs, told = {}, defaultdict(list)
    for config, own in lessons:
        configs[key := repr(config)] = config
        told[key].append(own.feedback)

    def worth(key: str) -> float:
        values = [own.value for own in told[key] if own.value is not None]
        return sign * median(values) if values else -float("inf")

    best = sorted(configs, key=worth, reverse=True)[: _ARMS // 2]
    kept = set(list(dict.fromkeys([*best, *configs]))[:_ARMS])
    return [(config, told[key][-_REPEATS:]) for key, config in configs.items() if key in kept]
