"""Arms that grow, under a third party's bandit and under ours."""

import json

import numpy as np
import pytest

from abob_core import (
    AbobError,
    BanditPlugin,
    Choice,
    Decision,
    Feedback,
    Float,
    Int,
    Space,
    Tuner,
    hookimpl,
    load_registry,
)

KNOBS = [Float("x", 0, 1), Int("n", 1, 100_000), Choice("mode", ["a", "b"])]
START = {"x": 0.5, "n": 12345, "mode": "a"}


class Walker:
    """Proposes points near one corner, and keeps a hierarchy over them."""

    def __init__(self, context):
        self.rng, self.domain = context.rng, None

    def growing(self, domain):
        self.domain, self.net = domain, domain.hierarchy("tsallis-drift", "tsallis-drift")
        return self

    def choose(self, allowed):
        point = {"x": self.rng.random() / 9, "n": self.rng.uniform(-9, 9999), "mode": "b"}
        arm = self.domain.add(point) if self.domain else None
        return Decision(0 if arm is None else arm, 1.0)

    def learn(self, decision, feedback):
        if feedback.value == 13:
            raise ZeroDivisionError("unlucky")

    def state(self):
        return {}

    def load(self, state):
        pass


@pytest.fixture
def walker():
    built = []

    class Plugin:
        @hookimpl
        def abob_bandits(self):
            def build(context):
                built.append(Walker(context))
                return built[-1]

            yield BanditPlugin("walker", "walks", build, standalone=True)

    registry = load_registry([Plugin()])

    def make(space=None, **more):
        settings = {"partitioner": "grid", "seed": 0, "grow": True, "registry": registry, **more}
        return Tuner(space or Space(KNOBS), "walker", **settings), built[-1]

    return make


def play(tuner, rounds):
    trials = []
    for _ in range(rounds):
        trials.append(trial := tuner.ask())
        tuner.tell(trial, 2 + trial.config["x"] + (trial.config["mode"] == "b"))
    return trials


def test_a_third_partys_points_become_rounded_arms_of_a_copy(walker):
    space = Space(KNOBS)
    before = space.state()
    tuner, _ = walker(space)
    trials = play(tuner, 50)
    assert space.state() == before
    assert [trial.arm for trial in trials] == list(range(256, 306))
    assert len(tuner.space) == len(tuner.clusters) == len(tuner.space.coordinates) == 306
    for trial in trials:
        assert tuner.space[trial.arm] == trial.config
        assert all(knob.admits(trial.config[knob.name]) for knob in KNOBS)
        assert all(float(f"{trial.config[name]:.3g}") == trial.config[name] for name in "xn")


def test_a_tuner_grows_only_when_asked_to_and_only_under_a_bandit_that_proposes(registry):
    for algo, grow in [("auto", False), ("tsallis", True)]:
        settings = {"partitioner": "grid", "baseline": START, "registry": registry}
        tuner = Tuner(Space(KNOBS), algo, grow=grow, **settings)
        play(tuner, 20)
        assert len(tuner.space) == 256


def test_allowed_keeps_a_trial_among_the_arms_that_there_are(registry):
    tuner = Tuner(Space(KNOBS), partitioner="grid", baseline=START, grow=True, registry=registry)
    play(tuner, 10)
    allowed = np.arange(len(tuner.space)) % 50 == 7
    assert all(allowed[tuner.ask(allowed).arm] for _ in range(10))
    assert len(tuner.space) == len(allowed)


def test_a_cluster_that_outgrows_the_rest_is_split(walker):
    tuner, _ = walker()
    first = tuner.clusters.max() + 1
    play(tuner, 300)
    sizes = np.bincount(tuner.clusters)
    assert len(sizes) >= first + 8
    assert 0 < sizes.min() <= sizes.max() <= 2.2 * sizes.mean()


def test_the_hierarchy_learns_across_new_arms_and_splits(walker):
    tuner, bandit = walker()
    net, pending = bandit.net, []
    for _ in range(300):
        play(tuner, 1)
        for _ in range(5):
            pending.append(net.choose(None))
        while len(pending) > 7:
            decision = pending.pop(0)
            net.learn(decision, Feedback(float(decision.arm >= 256), 1.0))
    assert np.mean([net.choose(None).arm >= 256 for _ in range(200)]) > 0.9
    newest = np.arange(len(tuner.space)) == len(tuner.space) - 1
    assert net.choose(newest).arm == len(tuner.space) - 1


def test_where_holds_for_new_arms_and_without_it_a_copy_stops_growing(registry):
    def where(config):
        return config["x"] < 0.7 and (config["mode"] == "a" or config["n"] > 500)

    space = Space(KNOBS, where=where)
    tuner = Tuner(space, partitioner="grid", baseline=START, seed=0, grow=True, registry=registry)
    assert all(where(trial.config) for trial in play(tuner, 40))
    state = json.loads(json.dumps(tuner.state()))
    blind = Tuner.from_state(state, registry=registry)
    assert all(where(trial.config) for trial in play(blind, 20))
    assert 257 < len(blind.space) == len(state["space"]["rows"])
    twin = Tuner.from_state(state, registry=registry, where=where)
    assert play(twin, 20) == play(tuner, 20)


def test_a_bandit_that_fails_is_named(walker):
    tuner, _ = walker()
    with pytest.raises(AbobError, match=r"the bandit 'walker' has a bug.*unlucky"):
        tuner.tell(tuner.ask(), 13)
    tuner, _ = walker(Space([*KNOBS, Int("more", 1, 2)]))
    with pytest.raises(AbobError, match=r"the bandit 'walker'.*no value for more"):
        tuner.ask()
