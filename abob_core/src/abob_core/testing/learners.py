"""The suites for bandits and partitioners."""

import copy
import json
import numbers
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pytest

from abob_core.learn.bandits.builder import BanditBuilder
from abob_core.plugin.descriptors import PartitionerPlugin
from abob_core.plugin.learner_protocols import (
    Bandit,
    BanditContext,
    Decision,
    Direction,
    Feedback,
    PartitionerContext,
)
from abob_core.plugin.options import instantiate
from abob_core.plugin.registry import Registry, load_registry
from abob_core.space.values import Array
from abob_core.testing.subject import Subject, Suite, expect

_ARMS = 8
_BEST = 5


def _builder(
    arms: int, seed: int, direction: Direction, registry: Registry, options: Mapping[str, Any]
) -> BanditBuilder:
    return BanditBuilder(
        coordinates=np.linspace(0, 1, arms)[:, None],
        levels=[np.arange(arms) * 2 // arms],
        baseline=None,
        horizon=None,
        columns=(0,),
        direction=direction,
        rng=np.random.default_rng(seed),
        registry=registry,
        options=options,
        report=lambda kind, details: None,
    )


def bandit_context(arms: int, seed: int = 0, options: Any = None) -> BanditContext:
    """Return a context of evenly spaced arms, for testing a bandit's factory by hand."""
    return _builder(arms, seed, "maximize", load_registry(), {}).context(options)


def _build(
    subject: Subject, seed: int = 0, arms: int = _ARMS, direction: Direction = "maximize"
) -> tuple[Bandit, np.random.Generator]:
    builder = _builder(arms, seed, direction, subject.registry, subject.job.options)
    return builder.bandit(subject.name), builder.rng


def _easy(arm: int, sign: int = 1) -> Feedback:
    reward = 0.9 if arm == _BEST else 0.2 - 0.02 * abs(arm - _BEST)
    return Feedback(reward, 50 + sign * 40 * reward)


def _play(
    bandit: Bandit, rounds: int, feedback: Callable[[int], Feedback] = _easy
) -> list[Decision]:
    decisions = []
    for _ in range(rounds):
        decisions.append(decision := bandit.choose(None))
        bandit.learn(decision, feedback(decision.arm))
    return decisions


def _through_json(data: Any, what: str) -> Any:
    try:
        return json.loads(json.dumps(data, allow_nan=False))
    except (TypeError, ValueError) as error:
        raise AssertionError(
            f"{what} must be plain, finite data ({error}); use .tolist(), int() and float()"
        ) from None


def _expect_valid(decisions: list[Decision], arms: int) -> None:
    for decision in decisions:
        expect(
            isinstance(decision.arm, numbers.Integral) and 0 <= decision.arm < arms,
            f"choose() gave the arm {decision.arm!r}; give an integer from 0 to {arms - 1}",
        )
        expect(
            0 < decision.probability <= 1 + 1e-9,
            f"choose() gave the probability {decision.probability}; it must lie in (0, 1]",
        )


class BanditSuite(Suite):
    """Checks a bandit."""

    learns = True
    """False for a bandit that is not meant to, such as a uniform one."""

    def test_decisions_are_valid(self, subject: Subject) -> None:
        """With one arm, or several."""
        for arms in (1, 2, _ARMS):
            _expect_valid(_play(_build(subject, arms=arms)[0], 30), arms)

    def test_the_same_seed_gives_the_same_choices(self, subject: Subject) -> None:
        """Even for two bandits that live side by side."""
        first, second = _build(subject)[0], _build(subject)[0]
        expect(
            _play(first, 200) == _play(second, 200),
            "two bandits with one seed chose differently; draw from context.rng alone, and share "
            "nothing between instances",
        )

    def test_only_allowed_arms_are_chosen(self, subject: Subject) -> None:
        """Even when the favourite is set aside."""
        bandit, rng = _build(subject)[0], np.random.default_rng(0)
        _play(bandit, 100)
        for _ in range(100):
            allowed = rng.random(_ARMS) < 0.3
            allowed[_BEST], allowed[rng.integers(_BEST)] = False, True
            decision = bandit.choose(allowed)
            expect(allowed[decision.arm], "choose() picked an arm that `allowed` sets aside")
            bandit.learn(decision, _easy(decision.arm))

    def test_state_makes_a_round_trip(self, subject: Subject) -> None:
        """Through JSON, with decisions pending."""
        (bandit, rng), (twin, twins_rng) = _build(subject), _build(subject)
        _play(bandit, 100)
        pending = [bandit.choose(None) for _ in range(3)]
        _through_json([decision.memo for decision in pending], "a decision's memo")
        state = bandit.state()
        saved = _through_json(state, "state()")
        twin.load(copy.deepcopy(saved))
        twins_rng.bit_generator.state = rng.bit_generator.state
        futures = []
        for each in (bandit, twin):
            for decision in pending:
                each.learn(decision, _easy(decision.arm))
            futures.append(_play(each, 100, lambda arm: _easy(_ARMS - 1 - arm)))
        expect(
            futures[0] == futures[1],
            "after load(state()) the choices differ; save all that choose() and learn() change",
        )
        expect(_through_json(state, "state()") == saved, "state() must return a copy")

    def test_it_learns_an_easy_case(self, subject: Subject) -> None:
        """In either direction."""
        for direction, sign in (("maximize", 1), ("minimize", -1)):
            bandit = _build(subject, direction=direction)[0]  # type: ignore[arg-type]
            decisions = _play(bandit, 800, lambda arm, sign=sign: _easy(arm, sign))  # type: ignore[misc]
            self._expect_learnt(
                decisions, f"to {direction}; a higher reward is better, whatever the direction"
            )

    def test_it_learns_from_late_feedback(self, subject: Subject) -> None:
        """Several at a time, last first, and the last always on a poor arm."""
        bandit, decisions = _build(subject)[0], []
        for _ in range(200):
            pending = [bandit.choose(None) for _ in range(4)]
            for decision in [bandit.choose(np.arange(_ARMS) == _BEST - 1), *reversed(pending)]:
                bandit.learn(decision, _easy(decision.arm))
            decisions += pending
        self._expect_learnt(
            decisions,
            "with feedback out of order; learn() must use the decision that it is given, "
            "not the last one made",
        )

    def test_any_feedback_leaves_it_sound(self, subject: Subject) -> None:
        """Penalties, and values that are constant, zero, negative or huge."""
        bandit = _build(subject)[0]
        for reward, value in [(0, None), (0.5, 0), (0, -5), (1, 1e300), (0, -1e300), (1, 1e-300)]:
            feedback = Feedback(float(reward), value and float(value))
            try:
                decisions = _play(bandit, 40, lambda _, same=feedback: same)  # type: ignore[misc]
            except (ArithmeticError, TypeError, ValueError) as error:
                raise AssertionError(f"it must take {feedback}, but raised {error!r}") from error
            _expect_valid(decisions, _ARMS)
            _through_json(bandit.state(), f"state() after {feedback}")

    def _expect_learnt(self, decisions: list[Decision], when: str) -> None:
        share = np.mean([decision.arm == _BEST for decision in decisions[-200:]])
        expect(
            (share > 0.5) == self.learns,
            f"the clearly best of {_ARMS} arms got {share:.0%} of the last rounds, asked {when}",
        )


def _split(subject: Subject, points: Array, clusters: int) -> np.ndarray:
    plugin = subject.registry.get(PartitionerPlugin, subject.name)
    options = instantiate(plugin.options, subject.name, subject.job.options[subject.name])
    context = PartitionerContext(rng=np.random.default_rng(0), options=options)
    return np.asarray(plugin.factory(context).split(points, clusters))


class PartitionerSuite(Suite):
    """Checks a partitioner, on 60 arms in 6 clusters."""

    @pytest.fixture
    def points(self) -> Array:
        """Return the arms' coordinates."""
        return np.random.default_rng(0).random((60, 3))

    def test_each_arm_gets_one_label(self, subject: Subject, points: Array) -> None:
        """Even where the arms coincide."""
        for coordinates in (points, np.zeros_like(points)):
            labels = _split(subject, coordinates.copy(), 6)
            expect(
                labels.shape == (len(points),) and labels.dtype.kind in "iu",
                f"split() gave {labels.dtype} in the shape {labels.shape}; give each row an int",
            )

    def test_it_makes_about_the_clusters_asked_for(self, subject: Subject, points: Array) -> None:
        """More than one, and no more than were asked for."""
        count = len(np.unique(_split(subject, points, 6)))
        expect(1 < count <= 6, f"split() made {count} clusters; make about the 6 asked for")

    def test_the_same_seed_gives_the_same_clusters(self, subject: Subject, points: Array) -> None:
        """Several times over."""
        runs = {tuple(_split(subject, points.copy(), 6).tolist()) for _ in range(4)}
        expect(len(runs) == 1, "one seed gave different clusters; draw from context.rng alone")

    def test_the_coordinates_are_left_alone(self, subject: Subject, points: Array) -> None:
        """The bandits use them next."""
        given = points.copy()
        _split(subject, given, 6)
        expect((given == points).all(), "split() changed the coordinates; work on a copy")
