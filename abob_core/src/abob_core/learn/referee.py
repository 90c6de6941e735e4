"""Judges each round, keeps harmful arms out, and tells the learner what it may learn."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from abob_core.learn.blame import Blame, Hold, Suspect
from abob_core.learn.confirm.sequential_test import Proofs
from abob_core.learn.context.context import TUNED, Situation
from abob_core.learn.limits import Limit, Limits
from abob_core.learn.observation import BASELINE, Observation
from abob_core.learn.restarts import Restarts
from abob_core.learn.run_tuner import RunTuner
from abob_core.learn.sanctions import Sanctions
from abob_core.learn.trials import Pending
from abob_core.plugin.learner_protocols import Slack
from abob_core.space.datatypes import State


class Referee:
    """The half of the planner that looks back. In a simulation, harm needs no control."""

    def __init__(
        self,
        tuner: RunTuner,
        guards: Sequence[Limit],
        signals: Sequence[str],
        proofs: Proofs,
        simulated: bool,
        restarts: Restarts,
    ) -> None:
        self._tuner, self._proofs, self._simulated = tuner, proofs, simulated
        self.signals, self.restarts = signals, restarts
        self.blame = Blame(tuner.setup["baseline"] is not None)
        self.limits = Limits(guards, tuner.context)
        self.sanctions = Sanctions(tuner)

    def key(self, arm: int) -> int:
        """Return an arm's name for blame: a search has the baseline among its arms too."""
        return BASELINE if arm == self._tuner.baseline_arm else arm

    def signals_in(self, metrics: Mapping[str, float]) -> dict[str, float]:
        """Pick out the context signals that a round has."""
        return {name: metrics[name] for name in self.signals if name in metrics}

    def assess(
        self, host: str | None, arm: int, seen: Observation, held: bool = False
    ) -> tuple[Observation, Situation]:
        """Place a round in its workload, and hold it to the guards against the baseline."""
        self.restarts.note(host, arm, seen.outcome)
        context, limits, arm = self._tuner.context, self.limits, self.key(arm)
        if (
            (value := seen.value) is None
            or (held and seen.bad)
            or not (self.signals or limits.relative)
        ):
            return seen, Situation(context.workloads.current(host), {})
        limits.tick(host)
        at = context.see(host, arm, self.signals_in(seen.metrics))
        if arm != BASELINE and (breach := limits.breach(seen.metrics, limits.usual(host, at))):
            seen = replace(seen, outcome="breach", detail=breach)
        elif seen.outcome == "ok" and not held:
            guarded = {name: seen.metrics[name] for name in limits.relative if name in seen.metrics}
            context.learn(host, arm, at, {TUNED: value, **guarded})
        if arm == BASELINE:
            limits.note(host, at, seen.metrics)
        return seen, at

    def foresee(
        self, host: str, value: float, metrics: Mapping[str, float], workload: int | None
    ) -> tuple[int, float]:
        """Return a round's workload, by default its host's last, and its usual metric."""
        context = self._tuner.context
        at = context.foresee(host, self.signals_in(metrics))
        at = at if workload is None else at._replace(workload=workload)
        return at.workload, context.usual(TUNED, value, at)

    def control(self, host: str | None) -> int | None:
        """Return the arm that a host must run to settle who is at fault, if any."""
        blame = self.blame
        if blame.appeal and blame.strikes.any_proven():
            return BASELINE
        if not (suspects := blame.suspects.get(host)):
            return None
        if self.restarts.runs(host, arm := self._control(host, suspects)):
            return arm
        # Any arm that is known good and needs no restart is better than an outage.
        first = self.key(suspects[0].arm)
        good = [arm for arm in blame.strikes.good() if arm != first]
        good += [first] * blame.strikes.proven(first)
        return next((own for own in good if self.restarts.runs(host, own)), arm)

    def _control(self, host: str | None, suspects: Sequence[Suspect]) -> int:
        blame = self.blame
        # A breach may be no more than an outdated figure, and hosts may differ in what is good.
        outdated = self.limits.relative and suspects[0].outcome == "breach"
        if (outdated or host is not None) and blame.refuge(None) == BASELINE:
            return BASELINE
        arm = blame.control(self.key(suspects[0].arm))
        return suspects[0].arm if arm is None else arm

    def check(self, seen: Observation) -> None:
        """Take a round of the baseline from before the first step."""
        self.assess(seen.host, BASELINE, seen)
        if seen.outcome == "ok":
            self.blame.strikes.clean(BASELINE)
            self.blame.baseline_at_fault = self.blame.appeal = False
        elif seen.outcome == "breach" and not self.blame.strikes.any_proven():
            self.blame.convict(BASELINE)

    def rule(
        self, trial: Pending, seen: Observation, at: Situation, now: int, certain: bool
    ) -> None:
        """Take an assessed round of a step. A `certain` failure needs no control."""
        # A host that is lost gives no measurement, and there is nothing left of it to hold.
        if lost := seen.down and not seen.harmful:
            self.release(trial.host)
        if (certain or lost) and trial.role not in ("control", "hold"):
            failure = Suspect(trial.arm, seen.outcome, seen.detail, at.workload, trial.decision)
            (self.went_down if seen.down else self.condemn)(trial.host, failure, now)
        elif not lost:
            self._weigh(trial, seen, at, now)

    def _weigh(self, trial: Pending, seen: Observation, at: Situation, now: int) -> None:
        host, arm = trial.host, self.key(trial.arm)
        if seen.outcome == "ok" and trial.role != "hold":
            self.blame.strikes.clean(arm, host)
            self.sanctions.clean(trial.arm)
        if seen.down:
            self._went_down(trial, seen, now)
        elif seen.outcome == "discarded":
            self._dismiss(trial.decision)
        elif trial.role == "hold":
            if host in self.blame.holds and self.blame.recovers(host, seen):
                self._tuner.announce("recovered", {"host": host})
        elif trial.role == "control":
            self._controlled(host, arm, seen, now)
        elif seen.outcome == "ok":
            usual = self.limits.usual(host, at)
            if at.familiar and (usual or not self.limits.relative):
                slack = self.limits.slack(seen.metrics, usual)
                self._teach(trial.decision, self.value(seen, at), slack, True, at.workload)
            else:
                self._dismiss(trial.decision)
        elif at.workload != trial.workload or (trial.role == "rest" and arm == BASELINE):
            # It was chosen for another workload, or there is nothing safer to run.
            self._dismiss(trial.decision)
        else:
            facts = self.value(seen, at), dict(seen.metrics), at.point
            suspect = Suspect(
                trial.arm, seen.outcome, seen.detail, at.workload, trial.decision, *facts
            )
            self._accuse(host, suspect, now)

    def value(self, seen: Observation, at: Situation) -> float | None:
        """Return a round's metric as the learner is to see it."""
        value = seen.value if seen.told is None else seen.told
        return None if value is None else self._tuner.context.usual(TUNED, value, at)

    def _accuse(self, host: str | None, suspect: Suspect, now: int) -> None:
        blame, arm, harm = self.blame, self.key(suspect.arm), suspect.outcome != "missing"
        known = arm == BASELINE and blame.baseline_at_fault
        if blame.control(arm) is not None and not (known or (harm and self._simulated)):
            blame.suspects.setdefault(host, []).append(suspect)
            if harm and not blame.strikes.proven(arm):
                self.sanctions.pause(suspect.arm, now)
        elif harm:
            self.condemn(host, suspect, now)
        else:
            self._dismiss(suspect.decision)

    def _controlled(self, host: str | None, arm: int, seen: Observation, now: int) -> None:
        blame = self.blame
        if blame.appeal and arm == BASELINE:
            blame.appeal = False
            if seen.outcome == "ok":
                self.pardon()
            elif seen.harmful:
                self.condemn(host, Suspect(BASELINE, seen.outcome, seen.detail, 0), now)
            return
        suspects = blame.suspects.pop(host, [])
        if seen.outcome == "ok":
            for suspect in suspects:
                # Its own control cannot tell an arm that goes unmeasured from a flaky source.
                if suspect.outcome == "missing" and self.key(suspect.arm) == arm:
                    self._dismiss(suspect.decision)
                else:
                    self._try(host, suspect, now)
        elif suspects:
            first = self.key(suspects[0].arm)
            # A refusal that outlasts its configuration has taken the system down.
            broke = suspects[0].outcome == seen.outcome == "refused"
            broke = broke and not (blame.strikes.proven(first) or self._simulated)
            if blame.strikes.incident(first, arm) or broke:
                sure = broke or not blame.strikes.accidents
                (self._ban if sure else self.condemn)(host, suspects.pop(0), now)
            self._hold(host, arm, seen, suspects)

    def _try(self, host: str | None, suspect: Suspect, now: int) -> None:
        arm, usual = self.key(suspect.arm), self._usual(host, suspect)
        outdated = self.limits.relative and suspect.outcome == "breach"
        excused = outdated and not self.limits.breach(suspect.metrics, usual)
        if not excused and self.blame.convicts(arm, suspect.outcome, host):
            self.condemn(host, suspect, now)
        else:
            self._dismiss(suspect.decision)

    def _usual(self, host: str | None, suspect: Suspect) -> dict[str, float]:
        at = Situation(suspect.workload, suspect.point)
        return {} if self.key(suspect.arm) == BASELINE else self.limits.usual(host, at)

    def condemn(self, host: str | None, suspect: Suspect, now: int) -> None:
        """Penalise an arm, and set it aside."""
        self.blame.convict(self.key(suspect.arm))
        self.sanctions.set_aside(suspect, now)
        self._proofs.drop(suspect.arm)
        slack = self.limits.slack(suspect.metrics, self._usual(host, suspect))
        self._teach(suspect.decision, suspect.value, slack, False, suspect.workload)

    def _went_down(self, trial: Pending, seen: Observation, now: int) -> None:
        suspect = Suspect(trial.arm, seen.outcome, seen.detail, trial.workload, trial.decision)
        if trial.host in self.blame.holds:
            self.blame.recovers(trial.host, seen)
            self._dismiss(trial.decision)
            return
        suspects = self.blame.suspects.pop(trial.host, [])
        if trial.role == "control" and suspects:
            # The system was already failing in the round before.
            suspect = replace(suspects.pop(0), detail=seen.detail)
        self.went_down(trial.host, suspect, now)
        refuge = self.blame.control(self.key(suspect.arm))
        self.blame.strikes.incident(None)
        self._hold(trial.host, refuge, seen, suspects)

    def went_down(self, host: str | None, suspect: Suspect, now: int) -> None:
        """Ban the arm that was in force. Among many hosts, one that works on others is spared."""
        if host is not None and self.blame.strikes.proven(suspect.arm):
            self._dismiss(suspect.decision)
        else:
            self._ban(host, suspect, now)

    def _ban(self, host: str | None, suspect: Suspect, now: int) -> None:
        spared = self.key(suspect.arm) == BASELINE
        if spared or self.blame.strikes.proven(suspect.arm):
            # Most likely something else was the cause, so its neighbours are not marked down.
            self._dismiss(suspect.decision)
            suspect = replace(suspect, decision=None)
        if not spared:
            self.condemn(host, replace(suspect, value=None, metrics={}), now)
            self.sanctions.ban(suspect.arm, suspect.detail)
            self._tuner.announce("down", {"arm": suspect.arm, "reason": suspect.detail})

    def _hold(
        self, host: str | None, control: int | None, seen: Observation, suspects: list[Suspect]
    ) -> None:
        for suspect in suspects:
            self._dismiss(suspect.decision)
        refuge = self.blame.refuge(control)
        if refuge is not None and not self._simulated:
            self.blame.holds[host] = Hold(refuge, seen.detail or seen.outcome)
            self._tuner.announce("hold", {"host": host, "reason": seen.detail})

    def release(self, host: str | None) -> None:
        """Close the case of a host that has left the run."""
        self.blame.holds.pop(host, None)
        for suspect in self.blame.suspects.pop(host, []):
            self._dismiss(suspect.decision)

    def pardon(self) -> None:
        """Clear every arm of its harm, but for those that are banned."""
        self.blame.baseline_at_fault = False
        self.sanctions.pardon()
        self._tuner.rejudge(())

    def state(self) -> State:
        """Return its part of a checkpoint."""
        own = {"blame": self.blame.state(), "limits": self.limits.state()}
        restarts = {"restarts": self.restarts.state()} if self.restarts.names else {}
        return self.sanctions.state() | own | restarts

    def load(self, state: State) -> None:
        """Go on from a checkpoint, which may be of format 1."""
        self.sanctions.load(state)
        self.restarts.load(state.get("restarts", {}))
        if "blame" in state:
            self.blame.load(state["blame"])
            self.limits.load(state["limits"])
        elif state["last_measured"] is not None:
            self.blame.strikes.clean(state["last_measured"])

    def _teach(
        self, decision: int | None, value: float | None, slack: Slack, clean: bool, workload: int
    ) -> None:
        if decision is not None:
            self._tuner.report(decision, value, slack, clean, workload)

    def _dismiss(self, decision: int | None) -> None:
        if decision is not None:
            self._tuner.discard(decision)
