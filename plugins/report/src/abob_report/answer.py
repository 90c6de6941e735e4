"""The top of the page: what to do, what it gains, and the command that does it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal

from abob_core import Config, Registry, Result, RunLog
from abob_core.driving import (
    describe_gain,
    describe_run,
    describe_unchanged,
    install_command,
    show_amount,
)
from abob_report.text import fit, plain, setting

_LONGEST_HEADLINE = 100
_MOST_METRICS = 12


@dataclass(frozen=True)
class Row:
    """A knob or a metric: its name, then the best's value, then the baseline's if there is one."""

    name: str
    cells: Sequence[str]


@dataclass(frozen=True)
class Answer:
    """All is plain text."""

    tone: Literal["gain", "open", "keep"]
    advice: str
    settings: Sequence[str]
    """The configuration, if it is short enough to follow `advice` in the headline."""
    gain: str
    invitation: str
    command: str | None
    knobs: Sequence[Row]
    metrics: Sequence[Row]
    remarks: Sequence[str]


def answer(result: Result, log: RunLog, registry: Registry) -> Answer:
    """Recommend a change only where its gain is confirmed."""
    units = {fit(name, 60): fit(unit, 20) for name, unit in result.units.items()}
    brief = replace(result, metric=fit(result.metric, 60), units=units)
    gain, remarks = describe_gain(brief), describe_run(brief)
    if result.best is None:
        return Answer("open", "No recommendation yet", [], gain, "", None, [], [], remarks)

    def shown(name: str, config: Config) -> str:
        return setting(config[name], unit=result.knob_units.get(name, ""))

    listed = list(result.changed or result.best)
    settings = [plain(f"{name}={shown(name, result.best)}") for name in listed]
    short = len(" ".join(settings)) <= _LONGEST_HEADLINE
    verdict = result.gain.verdict if result.gain else None
    command: str | None = install_command(result.best, log, registry)
    action = "print it for a shell" if str(command).startswith("abob best ") else "apply it"
    invitation = f"To {action}:"
    tone: Literal["gain", "open", "keep"]
    if result.keep_baseline:
        tone, advice, short, command = "keep", "Keep the baseline", False, None
    elif verdict == "better":
        tone, advice = "gain", "Use" if short else "Use the configuration below"
    else:
        tone, advice = "open", f"The best {'found' if result.finished else 'so far'} is"
        advice += "" if short else " the configuration below"
        invitation = f"To {action} all the same:" if result.baseline else invitation

    configs = [result.best, *filter(None, [result.baseline])]
    knobs = [Row(fit(name, 48), [fit(shown(name, c), 48) for c in configs]) for name in listed]
    shares = [f"{fit(k, 48)} {part:.0%}" for k, part in result.changed.items() if part is not None]
    if len(shares) > 1:
        remarks.insert(0, f"The estimated parts of the gain: {', '.join(shares)}.")
    remarks[:0] = filter(None, [describe_unchanged(result)])
    sides = [result.best_metrics, result.baseline_metrics][: len(configs)]
    names = dict.fromkeys([result.metric, *(name for side in sides for name in side)])
    metrics = [_amounts(name, result.units, sides) for name in list(names)[:_MOST_METRICS]]
    headline = settings if short else []
    return Answer(tone, advice, headline, gain, invitation, command, knobs, metrics, remarks)


def _amounts(name: str, units: Mapping[str, str], sides: Sequence[Mapping[str, float]]) -> Row:
    unit = fit(units.get(name, ""), 20)
    return Row(fit(name, 60), [show_amount(s[name], unit) if name in s else "–" for s in sides])
