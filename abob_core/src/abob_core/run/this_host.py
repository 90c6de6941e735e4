"""Runs a session's trials on a system that this process reaches itself."""

import contextlib
import itertools
from collections.abc import Callable, Iterator, Sequence

from abob_core.errors import AbobError
from abob_core.learn.trials import Observation, Trial
from abob_core.run.session.session import Session, TooManyFailures
from abob_core.run.system.live import LiveSystem
from abob_core.run.system.observing import System, may_be_outage, observe
from abob_core.safety.transaction import Interference
from abob_core.space.values import Config


class ThisHost:
    """The `Hosts` of a run that tunes a system from this process."""

    def __init__(self, system: System, session: Session) -> None:
        self._system, self._session = system, session
        self._checks = session.planner.checks(None)

    def run(
        self, more: Callable[[], bool], take: Callable[[str | None], Sequence[Trial]]
    ) -> Iterator[tuple[int, Trial, Observation]]:
        """Run one trial after another."""
        while self._checks:
            self._session.begin(trial := self._checks.pop(0))
            yield -1, trial, observe(self._system, trial)
        for number in itertools.takewhile(lambda _: more(), itertools.count()):
            for trial in take(None):
                self._session.begin(trial)
                try:
                    seen = observe(self._system, trial)
                except Exception as error:
                    self._note_last(trial, error)
                    raise
                yield number, trial, seen

    def _note_last(self, trial: Trial, error: Exception) -> None:
        """Log a step that ends in an error. An arm that has run cleanly is hardly its cause."""
        session, detail = self._session, str(error) or type(error).__name__
        _, untried = session.planner.describe(trial)
        with contextlib.suppress(AbobError):
            if trial.id >= 0 and isinstance(error, Interference):
                session.tell(trial, Observation("discarded", detail=detail))
            elif may_be_outage(error) and not session.simulated and untried:
                session.tell(trial, Observation("refused", detail=detail, down=True), certain=True)

    def dismiss(self, host: str | None, error: TooManyFailures) -> None:
        """End the run."""
        raise error

    def keep(self, config: Config) -> None:
        """Leave `config` in place when the run ends."""
        assert isinstance(self._system, LiveSystem)
        self._system.keep(config)
