"""A live system, as the orchestrator sees it."""

import logging
import time
from dataclasses import dataclass

from abob_core.errors import AbobError, NoMeasurement, Refused
from abob_core.learn.observation import Observation
from abob_core.learn.trials import Trial
from abob_core.plugin.system_protocols import RewardSource
from abob_core.run.judge import Judge
from abob_core.safety.signals import Interrupts
from abob_core.safety.transaction import Transaction
from abob_core.space.notation import show_config
from abob_core.space.values import Config


@dataclass
class LiveSystem:
    """Applies and measures. After a breach or a refusal it steps back at once."""

    custody: Transaction
    source: RewardSource
    judge: Judge
    window: float
    settle_time: float
    interrupts: Interrupts

    def __post_init__(self) -> None:
        self._config: Config = {}
        self._effective: Config | None = None
        self._safe: Config | None = None
        self._warned = False

    @property
    def baseline(self) -> Config:
        """What every knob had at the start."""
        return self.custody.baseline

    def apply(self, trial: Trial) -> None:
        """Write the trial's configuration, and read it back."""
        self._config = trial.config
        try:
            effective = self._write(trial.config)
        except Refused:
            self._step_back()
            raise
        self._effective = None if effective == trial.config else effective
        if self._effective is not None and not self._warned:
            self._warned = True
            names = [name for name, value in trial.config.items() if effective[name] != value]
            asked, got = (show_config({n: c[n] for n in names}) for c in (trial.config, effective))
            logging.getLogger("abob").warning("asked for %s, but the system has %s", asked, got)

    def settle(self) -> None:
        """Wait for the configuration to take hold."""
        if self.settle_time:
            self.interrupts.during(lambda: time.sleep(self.settle_time))

    def measure(self) -> Observation:
        """Measure one window. It counts only if nobody else wrote a knob meanwhile."""
        try:
            reading = self.interrupts.during(lambda: self.source.measure(self.window))
        except (Refused, NoMeasurement) as error:
            self.custody.verify()
            if isinstance(error, Refused):
                self._step_back()
            raise
        self.custody.verify()
        observation = self.judge(reading, self._effective)
        if observation.outcome == "breach":
            self._step_back()
        elif observation.outcome == "ok":
            self._safe = self._config
        return observation

    def keep(self, config: Config) -> None:
        """Leave `config` in place when the run ends."""
        self.custody.keep(config)

    def _write(self, config: Config) -> Config:
        # A half-done write is worse than a late stop, so only a second signal cuts one short.
        return self.interrupts.during(lambda: self.custody.apply(config), patience=1)

    def _step_back(self) -> None:
        if self._safe == self._config:
            self._safe = None
        if not (self._safe or self.baseline):
            return
        try:
            self._write(self._safe or self.baseline)
        except Refused as error:
            raise AbobError(f"cannot go back to a safe configuration: {error}") from error
