"""When a run is to stop."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Budget:
    """Limits, counted from the very start of the run. With neither, the run has no end."""

    steps: int | None = None
    seconds: float | None = None
    first_step: int = 0
    first_second: float = 0.0
    """With `first_step`, where the run stood when the limits were set."""

    def spent(self, steps: int, elapsed: float, closing_rounds: int) -> bool:
        """Say whether to stop, leaving time for the closing rounds: at most a third of it."""
        if self.steps is not None and steps >= self.steps:
            return True
        timed = self._steps_in_time(steps, elapsed, closing_rounds)
        return timed is not None and timed <= 0

    def left(self, steps: int, elapsed: float, closing_rounds: int) -> int | None:
        """Return how many more steps to expect, if that can be told."""
        timed = self._steps_in_time(steps, elapsed, closing_rounds)
        counted = None if self.steps is None else self.steps - steps
        known = [max(0, math.ceil(count)) for count in (timed, counted) if count is not None]
        return min(known, default=None)

    def _steps_in_time(self, steps: int, elapsed: float, closing_rounds: int) -> float | None:
        if self.seconds is None or steps == self.first_step:
            return None
        pace = (elapsed - self.first_second) / (steps - self.first_step)
        reserve = min(closing_rounds * pace, (self.seconds - self.first_second) / 3)
        return (self.seconds - elapsed - reserve) / max(pace, 1e-9)

    def fraction(self, steps: int, elapsed: float) -> float | None:
        """Return how much of the nearer limit is used."""
        spans = (steps, self.first_step, self.steps), (elapsed, self.first_second, self.seconds)
        used = [(now - first) / (end - first) for now, first, end in spans if end and end > first]
        return min(1.0, max(used)) if used else None
