"""Each check of the conformance suites passes a sound plugin and catches a broken one."""

import inspect
import itertools
import math
import random
from types import SimpleNamespace

import numpy as np
import pytest

from abob_core import (
    ApplierPlugin,
    BanditPlugin,
    Decision,
    Int,
    Metric,
    PartitionerPlugin,
    Regret,
    RewardSourcePlugin,
    Space,
    Target,
    hookimpl,
    load_registry,
    testing,
)
from abob_core.job.job import Job
from abob_core.testing.subject import Subject


class Greedy:
    def __init__(self, context):
        self.rng, self.means = context.rng, [1.0] * context.arms

    def choose(self, allowed):
        arms = [a for a in range(len(self.means)) if allowed is None or allowed[a]]
        explore = self.rng.random() < 0.1
        self.last = int(self.rng.choice(arms)) if explore else max(arms, key=self.means.__getitem__)
        return Decision(self.last, 0.5)

    def learn(self, decision, feedback):
        self.means[decision.arm] += 0.2 * (feedback.reward - self.means[decision.arm])

    def state(self):
        return {"means": list(self.means)}

    def load(self, state):
        self.means = state["means"]


class Stripes:
    def __init__(self, context):
        pass

    def split(self, coordinates, clusters):
        return np.arange(len(coordinates)) % clusters


class Dial:
    world = None

    def __init__(self, context):
        pass

    def knobs(self):
        return [Int("n", 1, 4)]

    def read(self):
        return dict(self.world)

    def apply(self, config):
        self.world.update(config)

    def metrics(self):
        return [Metric("speed")]

    def measure(self, window):
        return {"speed": 1.0}


class Table:
    def __init__(self, context):
        pass

    def space(self):
        return Space([Int("n", 0, 1)])

    def means(self):
        return np.array([0.0, 1.0])

    def sample(self, arm, step):
        return float(arm)

    def regret(self, arms, at):
        return [Regret(n - arms[:n].sum(), n - arms[:n].sum()) for n in at]


def unseeded(self, context):
    Greedy.__init__(self, context)
    self.rng = np.random.default_rng()


def learns_last(self, _, feedback):
    Greedy.learn(self, Decision(self.last, 1), feedback)


def learns_value(self, decision, feedback):
    self.means[decision.arm] = feedback.value


def takes_logarithm(self, decision, feedback):
    self.means[decision.arm] = math.log(feedback.value)


def sorts_in_place(self, coordinates, clusters):
    coordinates.sort(axis=0)
    return Stripes.split(self, coordinates, clusters)


def own_world(self, _):
    self.world = {"n": 0}


COUNTER = itertools.count()
SUITES = {
    testing.BanditSuite: (Greedy, BanditPlugin, "abob_bandits"),
    testing.PartitionerSuite: (Stripes, PartitionerPlugin, "abob_partitioners"),
    testing.ApplierSuite: (Dial, ApplierPlugin, "abob_appliers"),
    testing.RewardSourceSuite: (Dial, RewardSourcePlugin, "abob_reward_sources"),
    testing.SimulationSuite: (Table, ApplierPlugin, "abob_appliers"),
}
CHECKS = {name: suite for suite in SUITES for name in vars(suite) if name.startswith("test_")}
FAULTS = [
    ("decisions_are_valid", "choose", lambda s, a: Decision(0, 0.0), "probability"),
    ("the_same_seed_gives_the_same_choices", "__init__", unseeded, "context.rng"),
    ("only_allowed_arms_are_chosen", "choose", lambda s, a: Greedy.choose(s, None), "sets aside"),
    ("state_makes_a_round_trip", "load", lambda s, state: None, "save all"),
    ("state_makes_a_round_trip", "state", lambda s: {"means": np.array(s.means)}, "tolist"),
    ("state_makes_a_round_trip", "state", lambda s: {"means": s.means}, "a copy"),
    ("it_learns_an_easy_case", "learn", lambda s, d, f: None, "higher reward"),
    ("it_learns_an_easy_case", "learn", learns_value, "higher reward"),
    ("it_learns_from_late_feedback", "learn", learns_last, "not the last one"),
    ("any_feedback_leaves_it_sound", "learn", takes_logarithm, "it must take"),
    ("each_arm_gets_one_label", "split", lambda s, c, n: np.arange(n), "each row"),
    ("it_makes_about_the_clusters_asked_for", "split", lambda s, c, n: np.arange(60), "made 60"),
    (
        "the_same_seed_gives_the_same_clusters",
        "split",
        lambda s, c, n: random.choices(range(n), k=60),
        "context.rng",
    ),
    ("the_coordinates_are_left_alone", "split", sorts_in_place, "a copy"),
    ("read_gives_every_knob", "read", lambda s: {}, "lacks"),
    ("nothing_changes_by_itself", "__init__", lambda s, _: s.world.update(n=0), "no apply"),
    ("apply_takes_effect", "apply", lambda s, config: None, "must write"),
    ("the_originals_come_back", "apply", lambda s, c: s.world.update(n=max(c["n"], 1)), "outside"),
    ("the_originals_come_back", "__init__", own_world, "in_process"),
    ("the_originals_come_back", "target", lambda s, name: Target({"is": str(s.world)}), "place"),
    ("it_returns_named_numbers", "measure", lambda s, window: {"speed": "1"}, "numbers by name"),
    ("it_reports_the_metrics_it_describes", "measure", lambda s, window: {"sped": 1}, "left out"),
    (
        "a_sample_depends_on_the_seed_arm_and_step_alone",
        "sample",
        lambda *_: next(COUNTER),
        "order",
    ),
    ("regret_is_consistent", "regret", lambda s, arms, at: [Regret(-1, -1)] * 3, "impossible"),
]


def check(name, **overrides):
    sound, descriptor, hook = SUITES[CHECKS[name]]
    factory = type("Plugin", (sound,), {"world": {"n": 0}, **overrides})
    module = SimpleNamespace(**{hook: hookimpl(lambda: [descriptor("mine", "", factory)])})
    registry = load_registry([module])
    subject = Subject("mine", Job.parse({"options": {"mine": {}}}, registry), registry)
    method = getattr(CHECKS[name](), name)
    points = [np.random.default_rng(0).random((60, 3))]
    method(subject, *points[: "points" in inspect.signature(method).parameters])


@pytest.mark.parametrize(("name", "method", "broken", "advice"), FAULTS)
def test_a_check_passes_a_sound_plugin_and_says_what_to_mend_in_a_broken_one(
    name, method, broken, advice
):
    check(f"test_{name}")
    with pytest.raises(AssertionError, match=advice):
        check(f"test_{name}", **{method: broken})


def test_every_check_has_a_fault_to_catch():
    assert {f"test_{fault[0]}" for fault in FAULTS} == set(CHECKS)
