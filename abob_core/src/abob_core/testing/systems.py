"""The suites for appliers, reward sources and simulations."""

import contextlib
import math
import numbers
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from abob_core.errors import NoMeasurement, Refused
from abob_core.job.job import Job
from abob_core.plugin.descriptors import ApplierPlugin, Descriptor, RewardSourcePlugin
from abob_core.plugin.system_protocols import DescribesMetrics, Prepares, Simulation
from abob_core.run.system.connection import Connection
from abob_core.safety.adapter_builder import build, entered
from abob_core.safety.originals import put_back, show_failures, snapshot, target_of
from abob_core.safety.transaction import Transaction
from abob_core.space.values import Config
from abob_core.testing.subject import Subject, Suite, expect


@contextlib.contextmanager
def _built(subject: Subject, kind: type[Descriptor], job: Job | None = None) -> Iterator[Any]:
    with contextlib.ExitStack() as stack:
        plugin = subject.registry.get(kind, subject.name)
        yield entered(stack, build(plugin, job or subject.job))


def _prepared(part: Any) -> Any:
    if isinstance(part, Prepares):
        part.prepare()
    return part


def _configs(subject: Subject, applier: Any) -> list[Config]:
    job = replace(subject.job, adapter=subject.name, arms=6)
    return list(Connection(job, subject.registry, applier, None).space())


def _tried(transaction: Transaction, configs: list[Config]) -> Iterator[Config]:
    for config in configs:
        with contextlib.suppress(Refused):
            yield transaction.apply(config)


class ApplierSuite(Suite):
    """Checks an applier. It really writes, so point it at a system that is there for tests."""

    def test_read_gives_every_knob(self, subject: Subject) -> None:
        """The first answer is the baseline."""
        with _built(subject, ApplierPlugin) as applier:
            missing = _configs(subject, applier)[0].keys() - applier.read().keys()
            expect(not missing, f"read() must give a value for each knob, but lacks {missing}")

    def test_nothing_changes_by_itself(self, subject: Subject) -> None:
        """Neither by reading, nor by building a second applier, as the watchdog does."""
        with _built(subject, ApplierPlugin) as applier, Transaction(applier, None) as transaction:
            next(_tried(transaction, _configs(subject, applier)[::-1]), None)
            before = snapshot(applier)
            with _built(subject, ApplierPlugin) as second:
                _prepared(second).read()
            expect(
                snapshot(applier) == before,
                "the settings changed with no apply(); only apply() and restore() may write, and "
                "read() must give settings, not counters",
            )

    def test_apply_takes_effect(self, subject: Subject) -> None:
        """The system may round or clamp, but not always to the same values."""
        with _built(subject, ApplierPlugin) as applier, Transaction(applier, None) as transaction:
            configs = _configs(subject, _prepared(applier))
            effects = {repr(effective) for effective in _tried(transaction, configs)}
        expect(
            len(effects) >= min(2, len(configs)),
            "read() was the same after each apply(); apply() must write, and read() ask the system",
        )

    def test_the_originals_come_back(self, subject: Subject) -> None:
        """Through a new applier, as after a crash, unless the knobs end with the process."""
        in_process = subject.registry.get(ApplierPlugin, subject.name).in_process
        job = replace(subject.job, adapter=subject.name)
        with _built(subject, ApplierPlugin) as applier:
            originals = snapshot(_prepared(applier))
            targets = [target_of(applier, name, job) for name in originals]
            try:
                for config in _configs(subject, applier):
                    with contextlib.suppress(Refused):
                        applier.apply({**applier.read(), **config})
                with _built(subject, ApplierPlugin) as rebuilt:
                    heir = applier if in_process else rebuilt
                    expect(
                        [target_of(heir, name, job) for name in originals] == targets,
                        "target() changed while tuning; name the place, not what it holds",
                    )
                    failed = put_back(heir, originals)
                expect(
                    not failed,
                    f"{show_failures(failed)}; apply() must take what read() gave, even outside "
                    "the knobs' ranges, or else add snapshot() and restore()",
                )
                expect(
                    snapshot(applier) == originals,
                    "a second applier could not undo the first one's writes; keep the settings "
                    "in the system, or declare in_process=True",
                )
            finally:
                put_back(applier, originals)


class RewardSourceSuite(Suite):
    """Checks a reward source. Give it a system with some traffic."""

    def test_it_returns_named_numbers(self, subject: Subject) -> None:
        """Window after window."""
        with _built(subject, RewardSourcePlugin) as source:
            _prepared(source)
            for metrics in [source.measure(_window(subject)) for _ in range(2)]:
                expect(
                    isinstance(metrics, Mapping)
                    and all(isinstance(name, str) for name in metrics)
                    and all(isinstance(value, numbers.Real) for value in metrics.values())
                    and any(map(math.isfinite, metrics.values())),
                    f"measure() gave {metrics!r}; return numbers by name, or raise NoMeasurement",
                )

    def test_it_reports_the_metrics_it_describes(self, subject: Subject) -> None:
        """And the same ones each time."""
        with _built(subject, RewardSourcePlugin) as source:
            first = set(_prepared(source).measure(_window(subject)))
            if isinstance(source, DescribesMetrics):
                first |= {metric.name for metric in source.metrics()}
            missing = first - set(source.measure(_window(subject)))
        expect(not missing, f"measure() left out {missing}; give NaN for what was not measured")


def _window(subject: Subject) -> float:
    return subject.job.window or 0.05


def _samples(simulation: Simulation, steps: range) -> dict[int, float | str]:
    arms, samples = len(simulation.space()), dict[int, float | str]()
    for step in steps:
        try:
            samples[step] = simulation.sample(step * 7 % arms, step)
        except (Refused, NoMeasurement) as error:
            samples[step] = str(error)
    return samples


class SimulationSuite(Suite):
    """Checks a recorded or invented system."""

    def test_a_sample_depends_on_the_seed_arm_and_step_alone(self, subject: Subject) -> None:
        """So that a resumed run sees what it would have seen."""
        with (
            _built(subject, ApplierPlugin, subject.seeded(1)) as first,
            _built(subject, ApplierPlugin, subject.seeded(1)) as second,
        ):
            forwards = _samples(_prepared(first), range(100))
            backwards = _samples(_prepared(second), range(99, -1, -1))
        expect(
            forwards == backwards,
            "samples changed with their order; derive their noise from context.rng and the step",
        )

    def test_regret_is_consistent(self, subject: Subject) -> None:
        """The best of each moment is at least as good as the best fixed arm."""
        with _built(subject, ApplierPlugin) as simulation:
            arms = len(_prepared(simulation).space())
            played = np.random.default_rng(0).integers(arms, size=300)
            curve = simulation.regret(played, [1, 150, 300])
            expect(len(simulation.means()) == arms, "means() must give one number for each arm")
        expect(len(curve) == 3, "regret() must give one Regret for each count in `at`")
        for at in curve:
            expect(
                at.dynamic >= max(at.fixed, 0) - 1e-9 * abs(at.fixed) - 1e-9,
                f"{at} is impossible; a loss is positive in either direction",
            )
