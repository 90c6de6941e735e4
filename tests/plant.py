"""A made-up service whose every round can be scripted, for tests of whole runs."""

import numpy as np

from abob_core import Int, Space, resume, tune


class Killed(BaseException):
    """Ends a run with no checkpoint, as a kill does."""


class Plant:
    """It is fastest at n=6, and slow to answer from n=8. `weather` may alter a round's metrics."""

    def __init__(self, weather=None, noise=0.02, seed=0, kill_at=None):
        self.applied, self.tried, self.kill_at = None, [], kill_at
        self.weather = weather or (lambda now, n, metrics: metrics)
        self._noise, self._seed = noise, seed

    def apply(self, config):
        self.applied = config

    def measure(self):
        now, n = len(self.tried), self.applied["n"]
        if now == self.kill_at:
            self.kill_at = None
            raise Killed
        self.tried.append(n)
        # By the round, so that a resumed run meets the same noise.
        noise = np.random.default_rng([self._seed, now]).lognormal(0, self._noise, 2)
        metrics = {
            "rps": (100 - 12 * abs(n - 6)) * noise[0],
            "p99": (50 if n > 7 else 10) * noise[1],
        }
        return self.weather(now, n, metrics)

    def tune(self, space=None, **job):
        usual = {"baseline": {"n": 2}, "metric": "rps", "seed": self._seed, "partitioner": "grid"}
        space = space or Space([Int("n", 1, 9)])
        return tune(space, apply=self.apply, measure=self.measure, **usual | job)

    def resume(self, run_dir, **more):
        return resume(run_dir, apply=self.apply, measure=self.measure, **more)


def spell(start, length, kind):
    """Return weather with one incident, which hits every configuration alike."""

    def weather(now, n, metrics):
        if not start <= now < start + length:
            return metrics
        return None if kind == "quiet" else {"rps": metrics["rps"] / 3, "p99": 10 * metrics["p99"]}

    return weather
