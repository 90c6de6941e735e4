"""A result in words, the same in the terminal and in a report."""

from abob_core.learn.gain import Gain
from abob_core.run.result import Result
from abob_core.space.notation import show_amount, show_config


def _size(gain: Gain, result: Result, method: str = "") -> str:
    if gain.ratio is None or gain.low is None or gain.high is None:
        unit = result.units.get(result.metric, "")
        way = "higher" if gain.difference >= 0 else "lower"
        bounds = f"{show_amount(gain.difference_low)} to {show_amount(gain.difference_high, unit)}"
        return (
            f"{result.metric} {show_amount(abs(gain.difference), unit)} {way} than the "
            f"baseline's (95% interval of the difference: {bounds})"
        )
    digits = 3 if gain.high - gain.low < 0.05 else 2
    ratio, low, high = (f"{number:.{digits}f}" for number in (gain.ratio, gain.low, gain.high))
    what = "" if result.direction == "maximize" else "performance in "
    return (
        f"{ratio} times the baseline's {what}{result.metric} ({method}95% interval {low} to {high})"
    )


def describe_gain(result: Result) -> str:
    """Say in a sentence what the closing confirmation showed, or why there was none."""
    if result.best is None:
        return "No configuration can be recommended yet."
    if result.baseline is None:
        return "There is no baseline to compare with."
    if result.best == result.baseline:
        return "No gain was detected: the baseline is the best configuration found."
    if result.gain is None:
        why = "there was no complete confirmation" if result.finished else "the run is unfinished"
        return f"The gain is not confirmed: {why}."
    size = _size(result.gain, result, "geometric mean; ")
    if result.baseline_breaches and result.gain.verdict != "better":
        return (
            f"No gain was detected, but the baseline breached a guard. Within the guards: {size}."
        )
    return {
        "better": f"Gain confirmed: {size}.",
        "inconclusive": f"No gain was detected: {size}.",
        "worse": f"No gain was detected, so keep the baseline. The best tried gave {size}.",
    }[result.gain.verdict]


def describe_unchanged(result: Result) -> str | None:
    """Count the knobs that the best configuration leaves at their baseline."""
    if not (result.best and result.changed) or not (rest := len(result.best) - len(result.changed)):
        return None
    if rest == 1:
        return "The 1 other knob stays at its baseline."
    return f"The {rest} other knobs stay at their baseline."


def describe_run(result: Result) -> list[str]:
    """Say what else is worth knowing: what the whole run delivered, and what went wrong."""
    lines = []
    if result.effective is not None:
        differing = {k: v for k, v in result.effective.items() if v != (result.best or {}).get(k)}
        shown = show_config(differing, result.knob_units)
        lines.append(f"The system turned the best configuration into one with {shown}.")
    if result.delivered is not None:
        unclear = ", which is no clear change" if result.delivered.verdict == "inconclusive" else ""
        size = _size(result.delivered, result)
        lines.append(f"The whole run, exploration included, delivered {size}{unclear}.")
    if result.regret is not None:
        unit = result.units.get(result.metric, "")
        fixed, dynamic = (
            show_amount(r, unit) for r in (result.regret.fixed, result.regret.dynamic)
        )
        lines.append(
            f"Regret, summed over the rounds: {fixed} against the best fixed configuration, "
            f"{dynamic} against the best of each moment."
        )
    if result.changes:
        lines.append(f"Changes of workload detected: {result.changes}.")
    names = {"breach": "breached a guard", "refused": "failed", "missing": "gave no measurement"}
    if trouble := [
        f"{count:,} {names.get(outcome, outcome)}"
        for outcome, count in result.outcomes.items()
        if outcome != "ok"
    ]:
        lines.append(f"Of {result.steps:,} rounds, {', '.join(trouble)}.")
    if result.baseline_breaches:
        lines.append(f"The baseline itself breached a guard (rounds: {result.baseline_breaches}).")
    if result.kept:
        lines.append("The best configuration was left in place.")
    return lines
