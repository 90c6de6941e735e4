"""The tuner of a whole run: it keeps to the job's rules, and its state is split for the log."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np

from abob_core.errors import AbobError
from abob_core.learn.context.context import Context
from abob_core.learn.evidence import Evidence
from abob_core.learn.step_limits import StepLimits
from abob_core.learn.trials import Estimate, Trial
from abob_core.learn.tuner import Tuner
from abob_core.plugin.learner_protocols import Attributes, Feedback, Remembers, Slack
from abob_core.space.datatypes import Mask, State
from abob_core.space.rules import Rules
from abob_core.space.values import Config, Value


class RunTuner(Tuner):
    """What the planner needs beyond the public `Tuner`."""

    _changed = False
    rules: Rules | None = None
    limits: StepLimits | None = None
    _conforming: Mask | None = None
    """Which of the first arms meet the rules. All later ones do."""

    @property
    def setup(self) -> Mapping[str, Any]:
        """All that was settled at the start, such as the seed and the baseline."""
        return self._setup

    @property
    def grows(self) -> bool:
        """Whether the run may gain arms."""
        return self._domain is not None

    @property
    def lacks_where(self) -> bool:
        """Whether the run would grow, had it been given its `where` again."""
        return self.grows and self._lacks_where

    @property
    def baseline_arm(self) -> int | None:
        """In a run that grows, the arm that is the baseline."""
        return self._domain.baseline if self._domain else None

    def follow(self, rules: Rules, max_changes: int | None, max_step: float | None) -> None:
        """Keep to these rules and step limits from now on."""
        self.rules = rules or None
        if max_changes or max_step:
            self.limits = StepLimits(self.space, self._setup["baseline"], max_changes, max_step)
        if rules:
            self._conforming = np.array([rules.conform(config) == config for config in self.space])
        if self._domain is not None:
            self._domain.rules, self._domain.limits = self.rules, self.limits

    def eligible(self, wanted: Mask | None = None) -> Mask | None:
        """Narrow some arms, or all, to those within the rules and limits. None stands for all."""
        if self.limits is None and self._conforming is None:
            return wanted
        mask = np.ones(len(self.space), dtype=bool) if wanted is None else wanted.copy()
        if self._conforming is not None:
            mask[: len(self._conforming)] &= self._conforming
        return mask if self.limits is None else mask & self.limits.reached()

    def pin(
        self, names: Sequence[str], kept: Sequence[Value] | None, failed: Collection[Any]
    ) -> None:
        """Let new arms have only the `kept` values of these knobs, or any but the `failed`."""
        if self._domain is not None:
            self._domain.boots = names, kept, failed

    def expect(self, trials: int | None) -> None:
        """Plan for so many more trials, or for no end. A horizon that the user gave comes first."""
        self._end = self._setup["horizon"] or (None if trials is None else self._asked + trials)

    def propose(self, allowed: Mask | None) -> Trial:
        """Like `ask`, but the trial may also be of a new arm."""
        return self._ask(allowed, may_grow=True)

    def ask_for(self, arm: int) -> Trial:
        """Return a trial of this arm."""
        return self.ask(np.arange(len(self.space)) == arm)

    def report(
        self, trial: int, value: float | None, slack: Slack, clean: bool, workload: int
    ) -> None:
        """Like `tell` for a clean trial and `fail` for another, with all that was measured."""
        self._learn(decision := self._take(trial), value, slack, clean, workload)
        if clean and self.limits is not None:
            self.limits.anchor(decision.arm)

    @property
    def context(self) -> Context:
        """What the signals have shown."""
        return self._context

    def enter(self, host: str | None) -> int:
        """Have the next trials be for a host's workload, and return its number."""
        self._workload = self._context.workloads.current(host)
        return self._workload

    def announce(self, kind: str, details: Mapping[str, Any]) -> None:
        """Add to the `events`."""
        self._announce(kind, details)

    def _announce(self, kind: str, details: Mapping[str, Any]) -> None:
        self._changed |= kind == "change"
        super()._announce(kind, details)

    def changed(self) -> bool:
        """Say whether the bandit has reported a change since the last call."""
        changed, self._changed = self._changed, False
        return changed

    def mean(self, arm: int, workload: int) -> float | None:
        """Return an arm's recent metric, if it has one."""
        mean = self._evidence.get(workload, Evidence()).mean(arm)
        return None if mean is None else self._sign * mean

    def best_for(self, workload: int | None, allowed: Mask | None) -> Estimate | None:
        """Like `best`, for a workload or with None the latest. None if no such arm was measured."""
        return self._best(self._context.latest if workload is None else workload, allowed)

    @property
    def remembers(self) -> bool:
        """Whether the bandit can take in rounds that it did not choose."""
        return isinstance(self._bandit, Remembers)

    def recall(self, rounds: Sequence[tuple[int, Feedback]]) -> None:
        """Pass on the rounds of an earlier run."""
        if isinstance(self._bandit, Remembers):
            self._bandit.recall(rounds)

    def rejudge(self, rounds: Sequence[tuple[int, Feedback]]) -> None:
        """Have the bandit take these rounds in the place of all that it knows of harm."""
        if isinstance(self._bandit, Remembers):
            self._enter(self._context.latest)
            self._bandit.rejudge(rounds)

    def arm_for(self, config: Config) -> int | None:
        """Return the arm that stands for another run's configuration, unless it breaks a rule."""
        if self._domain is None:
            return self.space.nearest(config)
        lawful = not self.rules or self.rules.conform(config) == config
        wanted = lawful and (self.space.where is None or self.space.where(dict(config)))
        return self._domain.adopt(config) if wanted else None

    def contributions(self, arm: int) -> dict[str, float]:
        """Return each changed knob's share of an arm's gain, if the bandit can tell."""
        if self._domain is None or not isinstance(self._bandit, Attributes):
            return {}
        self._enter(self._context.latest)
        return {name: float(share) for name, share in self._bandit.contributions(arm).items()}

    def accept_only(self, accepts: Callable[[Config], bool] | None) -> None:
        """Let only some new arms be added, or with None, any."""
        if self._domain is not None:
            self._domain.accepts = accepts

    def adopt(self, config: Config) -> None:
        """Add an arm that the log holds."""
        if self._domain is None:
            raise AbobError("the run has more arms than it began with, but does not grow")
        self._domain.adopt(config)

    def checkpoint(self) -> State:
        """Return what has been learnt."""
        return self._learnt()
