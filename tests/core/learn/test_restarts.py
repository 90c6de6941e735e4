"""Knobs that need a restart change rarely, and never more often than the job allows."""

import itertools
import math
import time

import numpy as np
import pytest

from abob_core import AbobError, Choice, Int, Refused, Space, SystemDown, resume, tune
from harness import rounds_in
from plant import Killed

POOL = Choice("pool", [1, 2, 4, 8, 16, 64], restart=True)
BOTH = Space([POOL, Int("threads", 1, 9)])


class Server:
    """Best with a pool of 8 and 6 threads. It cannot start with 64, and is slow just after a start.

    Like an adapter, it comes back on the last good pool by itself.
    """

    def __init__(self, seed=0, weather=None, outage=0.0):
        self.config, self.starts, self.measured = {"pool": 1, "threads": 2}, [], []
        self.weather, self.outage, self.seed = weather, outage, seed
        self._rng, self._cold = np.random.default_rng(seed), False

    def apply(self, config):
        if config["pool"] != self.config["pool"]:
            time.sleep(self.outage)
            self.starts.append(config["pool"])
            self._cold = True
            if config["pool"] == 64:
                self.starts.append(self.config["pool"])
                raise Refused("the server did not come up")
        self.config = self.config | config

    def measure(self):
        cold, self._cold = self._cold, False
        time.sleep(self.outage / 20)
        self.measured.append(pool := self.config["pool"])
        rps = (100 - 15 * abs(math.log2(pool) - 3)) * (1 - abs(self.config["threads"] - 6) / 15)
        rps *= self._rng.lognormal(0, 0.03) / (5 if cold else 1)
        metrics = {"rps": rps, "p99": 1000 / rps * (9 if pool == 16 else 1)}
        return self.weather(len(self.measured), metrics) if self.weather else metrics

    def tune(self, space=BOTH, **job):
        baseline = {name: self.config[name] for name in space.names}
        usual = {"baseline": baseline, "metric": "rps", "seed": self.seed, "partitioner": "grid"}
        return tune(space, apply=self.apply, measure=self.measure, **usual | job)


@pytest.mark.parametrize("seed", range(4))
def test_both_kinds_of_knob_are_tuned_and_confirmed_with_few_restarts(seed):
    server = Server(seed)
    result = server.tune(steps=200)
    assert result.best["pool"] in (4, 8, 16)
    assert abs(result.best["threads"] - 6) <= 1
    truth = (100 - 15 * abs(math.log2(result.best["pool"]) - 3)) / 55
    truth *= (15 - abs(result.best["threads"] - 6)) / 11
    assert result.gain.verdict == "better"
    assert result.gain.ratio == pytest.approx(truth, rel=0.08)
    assert len(server.starts) == result.restarts <= 20
    assert server.starts.count(64) <= 1
    assert server.config == {"pool": 1, "threads": 2}
    # No round that counts was measured cold.
    assert min(past.value for past in rounds_in(result.run_dir, "outcome = 'ok'")) > 25


def blips(now, metrics):
    return metrics | {"p99": 1e4} if now % 13 == 0 or 60 < now < 70 else metrics


def gaps(now, metrics):
    if now in (45, 90):
        raise SystemDown("it crashed")
    return None if now % 7 == 0 else metrics


@pytest.mark.parametrize("most", [0, 2, 3, 5, 9, 14])
@pytest.mark.parametrize(
    ("weather", "job"),
    [
        (None, {"keep": True}),
        (None, {"algo": "tsallis", "space": Space([POOL])}),
        (blips, {"guards": ["p99 < 60"], "algo": "tsallis"}),
        (blips, {"guards": ["p99 < 1.5 * baseline"]}),
        (gaps, {"space": Space([POOL])}),
    ],
)
def test_the_cap_holds_whatever_goes_wrong(most, weather, job):
    server = Server(most, weather)
    result = server.tune(steps=110, max_restarts=most, **job)
    assert len(server.starts) <= result.restarts <= most
    assert bool(server.starts) == (most >= 2 + job.get("keep", False))
    assert server.config["pool"] == (result.best["pool"] if result.kept else 1)


def test_a_value_that_does_not_start_is_blamed_and_never_tried_again():
    server = Server()
    result = server.tune(
        Space([Choice("pool", [1, 64], restart=True), Int("threads", 1, 9)]), steps=150
    )
    assert server.starts == [64, 1]
    assert (result.best, result.outcomes["refused"]) == ({"pool": 1, "threads": 6}, 1)


def test_most_of_a_long_run_is_spent_on_the_best_value():
    server = Server()
    server.tune(Space([POOL]), steps=400)
    assert server.measured.count(8) > 0.7 * len(server.measured)
    stays = [len(list(rounds)) for _, rounds in itertools.groupby(server.measured)]
    assert min(stays[:-5]) >= 4


@pytest.mark.parametrize("kill_at", [12, 13, 30, 75])
def test_the_cap_counts_over_kills_and_resumes(kill_at, tmp_path):
    def weather(now, metrics):
        if now in (kill_at, kill_at + 20):
            raise Killed
        return metrics

    server, run = Server(weather=weather), tmp_path / "run"
    with pytest.raises(Killed):
        server.tune(steps=120, max_restarts=10, run_dir=run)
    with pytest.raises(Killed):
        resume(run, apply=server.apply, measure=server.measure)
    result = resume(run, apply=server.apply, measure=server.measure)
    assert 4 < len(server.starts) <= result.restarts <= 10
    more = resume(run, apply=server.apply, measure=server.measure, steps=60, max_restarts=30)
    assert 10 < len(server.starts) <= more.restarts <= 30
    assert more.gain.verdict == "better"


def test_a_run_with_no_baseline_cannot_have_such_knobs():
    with pytest.raises(AbobError, match="need a baseline too, to go back to: pool"):
        Server().tune(baseline=None, steps=5)


@pytest.mark.parametrize("most", [8, 9, 10, 12])
def test_keeping_the_best_on_a_resume_stays_within_the_restarts(most):
    now, boots, rng = {"b": 1}, [1], np.random.default_rng(most)

    def apply(config):
        boots.extend({config["b"]} - {boots[-1]})
        now.update(config)

    system = {"apply": apply, "measure": lambda: (1 + now["b"]) * rng.normal(1, 0.01)}
    space = Space([Int("b", 1, 6, restart=True)])
    first = tune(space, baseline={"b": 1}, steps=12, seed=0, max_restarts=most, **system)
    assert len(boots) - 1 <= resume(first.run_dir, steps=0, keep=True, **system).restarts <= most
