"""The tuner decides and learns. It does no I/O and knows no clock."""

import copy
from collections import defaultdict, deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from abob_core.errors import AbobError, unknown
from abob_core.learn.bandits.builder import BanditBuilder, resolve_algo
from abob_core.learn.bandits.clusters import first_clusters
from abob_core.learn.bandits.reward_scale import Scale, parse_reward_range
from abob_core.learn.context.context import TUNED, Context
from abob_core.learn.domain import GrowingDomain
from abob_core.learn.estimate import best_arm
from abob_core.learn.evidence import Evidence
from abob_core.learn.seeds import Stream, fresh_seed, generator
from abob_core.learn.trials import (
    Estimate,
    Trial,
    check_baseline,
    check_context,
    check_metric,
    flatten,
    unflatten,
)
from abob_core.plugin.learner_protocols import (
    Decision,
    Direction,
    Feedback,
    FollowsWorkloads,
    Proposes,
    Slack,
    TracksPending,
)
from abob_core.plugin.registry import Registry, load_registry
from abob_core.space.datatypes import Labels, Mask, State
from abob_core.space.notation import whole_number
from abob_core.space.space import GrowingSpace, Space
from abob_core.space.values import Config

_FORMAT = 2


class Tuner:
    """Proposes configurations from `space`, and learns from their metric. Not thread-safe.

    `algo` is short for the same `parent` and `child`. `clusters` is a number, one for each
    level, or None for √k. Without `reward_range`, the metric's scale is learnt as it comes.
    `baseline` is where to start, `horizon` the number of rounds if it is known, and `options`
    holds plugins' options under their names. With `grow`, a bandit that can may propose any point
    of the space. The tuner's own `space` is then a copy, which gains those points as arms.
    """

    def __init__(
        self,
        space: Space,
        algo: str | None = None,
        direction: Direction = "maximize",
        seed: int | None = None,
        *,
        parent: str | None = None,
        child: str | None = None,
        partitioner: str = "kmeans",
        clusters: int | Sequence[int] | None = None,
        reward_range: tuple[float, float] | None = None,
        baseline: Mapping[str, Any] | None = None,
        horizon: int | None = None,
        options: Mapping[str, Mapping[str, Any]] | None = None,
        registry: Registry | None = None,
        grow: bool = False,
    ) -> None:
        if not isinstance(space, Space):
            raise AbobError("a tuner needs a Space, such as Space([Int('threads', 1, 64)])")
        if direction not in ("maximize", "minimize"):
            raise unknown("direction", direction, ["maximize", "minimize"])
        registry = registry or load_registry()
        parent, child = resolve_algo(algo, parent, child, registry)
        ends = None if reward_range is None else list(parse_reward_range(reward_range))
        setup: State = {
            "parent": parent,
            "child": child,
            "direction": direction,
            "seed": fresh_seed() if seed is None else whole_number("seed", seed, 0),
            "reward_range": ends,
            "baseline": None if baseline is None else check_baseline(baseline, space),
            "horizon": None if horizon is None else whole_number("horizon", horizon, 1),
            "options": registry.check_options(options or {}, Path()),
            "grow": bool(grow),
            "where": space.where is not None,
        }
        setup["levels"] = first_clusters(space, clusters, partitioner, setup, registry)
        self._start(space, setup, registry)

    def _start(self, space: Space, setup: State, registry: Registry, clusters: Any = None) -> None:
        """Build the bandit. If the arms have grown, `clusters` has a label for each."""
        self.space = space
        self._setup = setup
        self._sign = 1.0 if setup["direction"] == "maximize" else -1.0
        ends = sorted(self._sign * end for end in setup["reward_range"] or ())
        self._scale = Scale((ends[0], ends[1]) if ends else None)
        self._evidence: defaultdict[int, Evidence] = defaultdict(Evidence)
        self._context = Context(self._announce)
        self._workload = 0
        self._rng = generator(setup["seed"], Stream.BANDIT)
        self._asked = 0
        self._end: int | None = setup["horizon"]
        self._pending: dict[int, Decision] = {}
        self._events: deque[tuple[str, State]] = deque(maxlen=1000)
        first = len(setup["levels"][0])
        listed = space if len(space) == first else GrowingSpace(space, first)
        builder = BanditBuilder(
            coordinates=listed.coordinates,
            levels=[np.array(labels, dtype=np.intp) for labels in setup["levels"]],
            baseline=setup["baseline"] and listed.nearest(setup["baseline"]),
            horizon=setup["horizon"],
            columns=space.columns,
            direction=setup["direction"],
            rng=self._rng,
            registry=registry,
            options=setup["options"],
            report=self._announce,
        )
        parent, child = setup["parent"], setup["child"]
        self._bandit = builder.hierarchy(parent, child) if parent else builder.bandit(child)
        self._domain: GrowingDomain | None = None
        if setup.get("grow") and isinstance(self._bandit, Proposes):
            labels = np.array(clusters or setup["levels"][0], dtype=np.intp)
            self.space = own = GrowingSpace(space, len(labels))
            self._domain = GrowingDomain(own, labels, setup["baseline"], builder)
            self._bandit = self._bandit.growing(self._domain)
        follows = self._bandit if isinstance(self._bandit, FollowsWorkloads) else None
        self._enter: Callable[[int], None] = follows.enter if follows else lambda _: None

    def _announce(self, kind: str, details: Mapping[str, Any]) -> None:
        self._events.append((kind, dict(details)))

    @property
    def clusters(self) -> Labels:
        """Each arm's cluster, at the top level."""
        labels = self._domain.clusters if self._domain else self._setup["levels"][0]
        return np.array(labels, dtype=np.intp)

    def ask(self, allowed: Mask | None = None) -> Trial:
        """Propose a trial. Many may be pending. With `allowed`, it is one of the arms marked."""
        return self._ask(allowed, may_grow=allowed is None)

    def _ask(self, allowed: Mask | None, may_grow: bool) -> Trial:
        mask = None if allowed is None else self._mask(allowed)
        if self._domain is not None:
            self._domain.open = may_grow and not self._lacks_where
            self._domain.remaining = max(0, (self._end or 0) - self._asked) or None
        try:
            self._enter(self._workload)
            decision = self._bandit.choose(mask)
            arm, chance = decision.arm, decision.probability
            if type(arm) is not int or type(chance) is not float:
                decision = replace(decision, arm=int(arm), probability=float(chance))
        except Exception as error:
            raise self._bug(repr(error)) from error
        if not (0 <= arm < len(self.space) and chance > 0):
            raise self._bug(f"it gave {decision}")
        number = self._asked
        self._asked = number + 1
        self._pending[number] = decision
        return Trial(number, self.space[decision.arm], decision.arm, decision.probability)

    @property
    def _lacks_where(self) -> bool:
        return bool(self._setup.get("where")) and self.space.where is None

    def _bug(self, what: str) -> AbobError:
        names = dict.fromkeys(filter(None, (self._setup["parent"], self._setup["child"])))
        where = ", or the space's `where`," if self._domain and self.space.where else ""
        return AbobError(f"the bandit {' or '.join(map(repr, names))}{where} has a bug: {what}")

    def pending(self) -> list[Trial]:
        """Return the trials that await a report, such as those of a restored state."""
        return [Trial(n, self.space[d.arm], d.arm, d.probability) for n, d in self._pending.items()]

    def tell(
        self, trial: Trial | int, value: float, context: Mapping[str, float] | None = None
    ) -> None:
        """Report a trial's metric, in its own units, and any signals that describe the workload."""
        value, signals = check_metric(value), {} if context is None else check_context(context)
        decision = self._take(trial)
        at = self._context.see(None, decision.arm, signals)
        self._context.learn(None, decision.arm, at, {TUNED: value})
        self._workload = at.workload
        if at.familiar:
            self._learn(decision, self._context.usual(TUNED, value, at), (), True, at.workload)
        else:
            self._abandon(decision)

    def fail(self, trial: Trial | int) -> None:
        """Report that a trial failed by its configuration's fault, which is penalised."""
        self._learn(self._take(trial), None, (), False, self._workload)

    def _learn(
        self, decision: Decision, value: float | None, slack: Slack, clean: bool, workload: int
    ) -> None:
        if clean and value is not None:
            self._evidence[workload].add(decision.arm, signed := self._sign * value)
            feedback = Feedback(self._scale.reward(signed), value, slack)
        else:
            self._evidence[workload].add(decision.arm, None)
            feedback = Feedback(0.0, None, slack, value)
        try:
            self._enter(workload)
            self._bandit.learn(decision, feedback)
        except Exception as error:
            raise self._bug(repr(error)) from error

    def discard(self, trial: Trial | int) -> None:
        """Report that a trial gave no measurement. Nothing is learnt."""
        self._abandon(self._take(trial))

    def _abandon(self, decision: Decision) -> None:
        if isinstance(self._bandit, TracksPending):
            self._bandit.abandon(decision)

    def best(self, allowed: Mask | None = None) -> Estimate:
        """Estimate the best configuration from recent evidence, among those measured."""
        best = self._best(self._context.latest, None if allowed is None else self._mask(allowed))
        if best is None:
            raise AbobError("no configuration has been measured yet; tell a result first")
        return best

    def _best(self, workload: int, mask: Mask | None) -> Estimate | None:
        self._enter(workload)
        evidence, searching = self._evidence.get(workload, Evidence()), self._domain is not None
        return best_arm(self._bandit, evidence, self.space, mask, self._sign, searching)

    def events(self) -> list[tuple[str, State]]:
        """Take what the bandits have reported since the last call, as (kind, details)."""
        events = list(self._events)
        self._events.clear()
        return events

    def state(self) -> State:
        """Return all that `from_state` needs, pending trials included, as plain data."""
        setup, space = copy.deepcopy(self._setup), self.space.state()
        return {"format": _FORMAT, "space": space, "setup": setup, "learnt": self._learnt()}

    @classmethod
    def from_state(
        cls,
        state: State,
        *,
        registry: Registry | None = None,
        where: Callable[[Config], bool] | None = None,
    ) -> Self:
        """Rebuild a tuner that goes on exactly as the one that gave `state` would.

        A state cannot hold its space's `where`. Unless that is given again, no arm is added.
        """
        if not isinstance(state, Mapping):
            raise AbobError("from_state takes the dictionary that state() gave; parse JSON first")
        tuner: Self = cls.__new__(cls)
        try:
            if state["format"] > _FORMAT:
                raise AbobError("this state comes from a newer version of abob; upgrade abob")
            space = Space.from_state(state["space"])
            space.where, setup, learnt = where, copy.deepcopy(state["setup"]), state["learnt"]
            tuner._start(space, setup, registry or load_registry(), learnt.get("clusters"))
            tuner._load(learnt)
        except (LookupError, TypeError, ValueError, AttributeError) as error:
            raise AbobError(f"the tuner's state is damaged ({error!r}); start afresh") from error
        return tuner

    def _learnt(self) -> State:
        """Return the part of the state that changes, which is all that a checkpoint holds."""
        return {
            "asked": self._asked,
            "pending": [[number, flatten(decision)] for number, decision in self._pending.items()],
            "rng": dict(self._rng.bit_generator.state),
            "scale": self._scale.state(),
            "evidence": self._evidence[0].state(),
            "other_evidence": [[w, own.state()] for w, own in self._evidence.items() if w],
            "context": self._context.state(),
            "bandit": self._bandit.state(),
            **({"clusters": self.clusters.tolist(), "end": self._end} if self._domain else {}),
        }

    def _load(self, learnt: State) -> None:
        self._asked, self._end = learnt["asked"], learnt.get("end")
        self._pending = {number: unflatten(flat) for number, flat in learnt["pending"]}
        self._scale.load(learnt["scale"])
        for workload, evidence in [(0, learnt["evidence"]), *learnt.get("other_evidence", ())]:
            self._evidence[workload].load(evidence)
        self._context.load(learnt.get("context"))
        self._workload = self._context.latest
        self._bandit.load(copy.deepcopy(learnt["bandit"]))
        self._rng.bit_generator.state = learnt["rng"]

    def _take(self, trial: Trial | int) -> Decision:
        number = trial.id if isinstance(trial, Trial) else trial
        decision = self._pending.get(number) if type(number) is int else None
        if decision is None and type(number) is int and 0 <= number < self._asked:
            raise AbobError(f"trial {number} was already reported; report each trial once")
        if decision is None or (isinstance(trial, Trial) and trial.arm != decision.arm):
            raise AbobError(f"unknown trial {number!r}; report one that this tuner's ask() gave")
        return self._pending.pop(number)

    def _mask(self, allowed: Mask) -> Mask:
        mask = np.asarray(allowed, dtype=bool)
        if mask.shape != (len(self.space),) or not mask.any():
            raise AbobError(
                f"`allowed` needs {len(self.space)} booleans, at least one of them true"
            )
        return mask
