"""The loop: the session asks, hosts run, the session is told. It serves one host and fleets."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

from abob_core.learn.rounds import CHECK, Observation, Trial
from abob_core.run.session.session import Session, TooManyFailures
from abob_core.safety.signals import Interrupts
from abob_core.space.values import Config


class Hosts(Protocol):
    """Runs what it is given, and reports what happened. It decides nothing."""

    def run(
        self, more: Callable[[], bool], take: Callable[[str | None], Sequence[Trial]]
    ) -> Iterator[tuple[int, Trial, Observation]]:
        """While there is `more`, have each free host `take` trials and run them back to back.

        Yield each round with the number of its series, counted from 0 in this call. A host
        begins with the planner's `checks`, which are yielded too. Each trial goes to the
        session's `begin` first.
        """

    def dismiss(self, host: str | None, error: TooManyFailures) -> None:
        """Go on without a host, or raise `error` if there is no other."""

    def keep(self, config: Config) -> None:
        """Leave `config` in place when the run ends."""


@dataclass(frozen=True)
class Orchestrator:
    """The `Executor` for any `Hosts`."""

    session: Session
    hosts: Hosts
    interrupts: Interrupts

    def explore(self) -> None:
        """Run steps until the budget is spent. A round is in the log before its host goes on."""
        session, stopped = self.session, self.interrupts.received

        def more() -> bool:
            return not (stopped or session.done())

        for _, trial, seen in self.hosts.run(more, lambda host: [session.ask(host)]):
            self._tell(trial, seen)

    def run(self, series: Sequence[Sequence[Trial]]) -> Iterator[tuple[int, Trial, Observation]]:
        """Run each series back to back on one host. Yield each round with its series' index."""
        waiting = deque(series)

        def take(host: str | None) -> list[Trial]:
            return [self.session.planner.for_host(trial, host) for trial in waiting.popleft()]

        for number, trial, seen in self.hosts.run(lambda: bool(waiting), take):
            if trial.id == CHECK:
                self._tell(trial, seen)
            else:
                yield number, trial, seen

    def keep(self, config: Config) -> None:
        """Leave `config` in place when the run ends."""
        self.hosts.keep(config)

    def _tell(self, trial: Trial, seen: Observation) -> None:
        try:
            self.session.tell(trial, seen)
        except TooManyFailures as error:
            self.hosts.dismiss(seen.host, error)
