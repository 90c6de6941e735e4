"""Rounds that a bandit did not choose, and checkpoints that it no longer understands."""

import json
import sqlite3
from types import SimpleNamespace

import pytest

from abob_core import (
    AbobError,
    BanditPlugin,
    Decision,
    Int,
    Space,
    Tuner,
    hookimpl,
    load_registry,
    read_result,
)
from harness import rounds_in
from plant import Killed, Plant, spell

SPACE = Space([Int("n", 1, 9)])


class Greedy:
    """A third party's bandit: it tries each arm, keeps to the best, and logs its calls."""

    def __init__(self, context, calls):
        self.means, self.calls = [None] * context.arms, calls

    def choose(self, allowed):
        arms = [arm for arm in range(len(self.means)) if allowed is None or allowed[arm]]
        self.calls.append(("choose", len(arms)))
        return Decision(max(arms, key=lambda a: (self.means[a] is None, self.means[a] or 0)), 1.0)

    def learn(self, decision, feedback):
        self.calls.append(("learn", decision.arm))
        self.means[decision.arm] = feedback.value or 0

    def state(self):
        return {"means": list(self.means)}

    def load(self, state):
        self.means = state["means"]


class Adopting(Greedy):
    def adopt(self, arm):
        self.calls.append(("adopt", arm))
        return Decision(arm, 1.0)


def offering(kind, calls):
    plugin = BanditPlugin("greedy", "", lambda context: kind(context, calls), standalone=True)
    return load_registry([SimpleNamespace(abob_bandits=hookimpl(lambda: [plugin]))])


@pytest.mark.parametrize("kind", [Greedy, Adopting])
def test_a_round_of_the_planners_is_never_passed_off_as_the_bandits_choice(kind, tmp_path):
    calls, plant = [], Plant(kill_at=200)
    with pytest.raises(Killed):
        plant.tune(algo="greedy", registry=offering(kind, calls), run_dir=tmp_path)
    proofs = rounds_in(tmp_path, "role = 'proof' AND arm NOT NULL")
    assert len(proofs) >= 8
    assert {arms for call, arms in calls if call == "choose"} == {9}
    adopted = [arm for call, arm in calls if call == "adopt"]
    assert adopted[: len(proofs)] == ([past.arm for past in proofs] if kind is Adopting else [])


@pytest.mark.parametrize("algo", ["auto", "tsallis", "exp3", "ucb"])
def test_a_tuner_learns_from_rounds_that_its_user_chose(algo, registry):
    tuner = Tuner(SPACE, algo, seed=0, partitioner="grid", registry=registry)
    for n in list(range(1, 10)) * 5:
        trial = tuner.adopt({"n": n})
        assert (trial.config, trial.probability) == ({"n": n}, 1.0)
        tuner.tell(trial, 100 - 12 * abs(n - 6))
    assert (tuner.best().config, tuner.pending()) == ({"n": 6}, [])
    with pytest.raises(AbobError, match="not a configuration of this tuner's space"):
        tuner.adopt({"n": 10})


@pytest.mark.parametrize(("algo", "grow"), [("auto", True), ("auto", False), ("greedy", False)])
def test_a_tuner_whose_bandit_cannot_load_its_state_is_taught_the_saved_rounds(algo, grow):
    registry = offering(Greedy, [])
    settings = {"partitioner": "grid", "baseline": {"n": 2}, "grow": grow, "registry": registry}
    tuner = Tuner(SPACE, algo, seed=0, **settings)
    for _ in range(60):
        tuner.tell(trial := tuner.ask(), 100 - 12 * abs(trial.config["n"] - 6))
    waiting, state = tuner.ask(), json.loads(json.dumps(tuner.state()))
    state["learnt"]["bandit"] = {"of another version": 1}
    rebuilt = Tuner.from_state(state, registry=registry)
    assert [kind for kind, _ in rebuilt.events()] == ["rebuilt"]
    assert rebuilt.best() == tuner.best()
    assert [(own.id, own.config) for own in rebuilt.pending()] == [(waiting.id, waiting.config)]
    rebuilt.tell(waiting, 100 - 12 * abs(waiting.config["n"] - 6))
    chosen = []
    for _ in range(10):
        rebuilt.tell(trial := rebuilt.ask(), 100 - 12 * abs(trial.config["n"] - 6))
        chosen.append(trial.config["n"])
    assert chosen.count(6) >= 7


@pytest.mark.parametrize("algo", ["auto", "tsallis"])
def test_a_run_whose_bandit_cannot_load_its_checkpoint_loses_nothing(algo, tmp_path, caplog):
    plant = Plant(spell(40, 10, "slow"))
    before = plant.tune(steps=300, algo=algo, guards=["p99 < 20"], confirm=0, run_dir=tmp_path)
    with sqlite3.connect(tmp_path / "run.db") as database:
        spoilt = "json_set(value, '$.tuner.bandit', json('{}'))"
        database.execute(f"UPDATE facts SET value = {spoilt} WHERE name = 'checkpoint'")
        database.execute("DELETE FROM facts WHERE name = 'conclusion'")
    database.close()
    read = read_result(tmp_path)
    assert (read.best, read.steps, read.outcomes) == (before.best, 300, before.outcomes)
    assert "could not load its checkpoint" in caplog.text
    assert plant.resume(tmp_path, steps=60).best == {"n": 6}
    assert plant.tried[-60:].count(6) >= 30, "a new bandit would try each arm a ninth of the time"


def test_the_logged_probability_of_a_published_bandit_is_a_true_chance(tmp_path):
    """Weighing each round by the inverse of a true chance counts every choice once a step."""
    flat = Plant(lambda now, n, metrics: 1.0, seed=1)
    result = flat.tune(steps=6000, algo="tsallis", baseline_share=0.2, metric=None, confirm=0)
    weights = dict.fromkeys([None, *range(9)], 0.0)
    for past in rounds_in(result.run_dir):
        weights[past.arm] += 1 / past.probability / 6000
    assert list(weights.values()) == pytest.approx([1] * 10, abs=0.15)
