"""Rebuilds a run's planner from its log."""

from abob_core.job.job import policy
from abob_core.learn.observation import BASELINE, Observation
from abob_core.learn.planner import Planner
from abob_core.learn.tuner import RunTuner
from abob_core.plugin.registry import Registry
from abob_core.runlog.reader import RunLog
from abob_core.runlog.schema import STEPS, reading


def load_planner(log: RunLog, registry: Registry) -> Planner:
    """Load the last checkpoint, and go through the rounds that came after it."""
    with reading(log.folder):
        state = log.fact("checkpoint")
        whole = {"format": 1, "space": log.space.state(), "setup": log.fact("tuner")}
        tuner = RunTuner.from_state({**whole, "learnt": state["tuner"]}, registry=registry)
        planner = Planner(tuner, policy(log.job))
        planner.load(state)
        for past in log.rounds(f"id > ? AND {STEPS}", state["round"]):
            while planner.asked < past.asked:
                planner.ask()
            trial = planner.pending(past.trial or 0)
            # Another version of a bandit may choose otherwise. It then misses these rounds.
            same = trial.arm == (BASELINE if past.arm is None else past.arm)
            outcome = past.outcome if same else "discarded"
            planner.tell(trial.id, Observation(outcome, past.value, told=past.told))
    tuner.events()
    planner.restart()
    return planner
