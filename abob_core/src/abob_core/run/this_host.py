"""One round on one system: apply, settle, measure."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Protocol

from abob_core.errors import NoMeasurement, Refused
from abob_core.learn.observation import Observation
from abob_core.learn.trials import Trial
from abob_core.run.live import LiveSystem
from abob_core.run.session import TooManyFailures
from abob_core.safety.transaction import Interference
from abob_core.space.values import Config


class System(Protocol):
    """A live or a simulated system."""

    def apply(self, trial: Trial) -> None:
        """Put the trial's configuration in place."""

    def settle(self) -> None:
        """Wait for it to take hold."""

    def measure(self) -> Observation:
        """Measure it."""


def observe(system: System, trial: Trial) -> Observation:
    """Try one configuration."""
    try:
        system.apply(trial)
        system.settle()
        return system.measure()
    except Refused as error:
        return Observation("refused", detail=str(error))
    except NoMeasurement as error:
        return Observation("missing", detail=str(error))


class ThisHost:
    """The `Hosts` of a run that tunes a system from this process."""

    def __init__(self, system: System, checks: Sequence[Trial]) -> None:
        self._system = system
        self._checks = list(checks)

    def run(
        self, more: Callable[[], bool], take: Callable[[], Sequence[Trial]]
    ) -> Iterator[tuple[int, Trial, Observation]]:
        """Run one trial after another."""
        while self._checks:
            trial = self._checks.pop(0)
            yield -1, trial, observe(self._system, trial)
        for number in itertools.takewhile(lambda _: more(), itertools.count()):
            for trial in take():
                try:
                    seen = observe(self._system, trial)
                except Interference as error:
                    if trial.id >= 0:
                        yield number, trial, Observation("discarded", detail=str(error))
                    raise
                yield number, trial, seen

    def dismiss(self, host: str | None, error: TooManyFailures) -> None:
        """End the run."""
        raise error

    def keep(self, config: Config) -> None:
        """Leave `config` in place when the run ends."""
        assert isinstance(self._system, LiveSystem)
        self._system.keep(config)
