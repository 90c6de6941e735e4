"""When a run is to stop."""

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
        if self.seconds is None or steps == self.first_step:
            return False
        pace = (elapsed - self.first_second) / (steps - self.first_step)
        reserve = min(closing_rounds * pace, (self.seconds - self.first_second) / 3)
        return elapsed + reserve >= self.seconds

    def fraction(self, steps: int, elapsed: float) -> float | None:
        """Return how much of the nearer limit is used."""
        spans = (steps, self.first_step, self.steps), (elapsed, self.first_second, self.seconds)
        used = [(now - first) / (end - first) for now, first, end in spans if end and end > first]
        return min(1.0, max(used)) if used else None
