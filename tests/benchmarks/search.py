"""`auto` in runs that grow: what it loses, what it changes, and what a round costs.

python tests/benchmarks/search.py [--seeds 10] [hills] [idle] [flat] [cost] [level]

A loss is the share of the possible gain over the baseline that a run missed: 0 is perfect, and 1
is the same as not tuning. Costs are CPU time.
"""

import argparse
import itertools
import sys
import tempfile
import time

import numpy as np
import psutil

from abob_core import Float, Space, Tuner, load_registry, tune

REGISTRY = load_registry()


class Hill:
    """A smooth peak of height 1. The knobs' weights fall off, and the baseline is decent."""

    def __init__(self, knobs, seed, noise, active=None, steepness=6):
        self._rng, self._noise = np.random.default_rng([seed, 7]), noise
        self.peak = self._rng.uniform(0.15, 0.85, knobs)
        weights = 0.75 ** np.arange(knobs) if seed % 2 else 1 / np.arange(1, knobs + 1)
        self._weights = steepness * self._rng.permutation(weights) / weights.sum()
        start = np.clip(self.peak + self._rng.normal(0, 0.2, knobs), 0, 1)
        if active is not None:
            self._weights = 1.5 * (np.arange(knobs) < active)
            start = self.peak + np.where(self.peak > 0.5, -0.35, 0.35)
        self.space = Space([Float(f"k{number}", 0, 1) for number in range(knobs)])
        self.baseline = dict(zip(self.space.names, start.round(2).tolist(), strict=True))

    def worth(self, config):
        return float(np.exp(-self._weights @ (np.array([*config.values()]) - self.peak) ** 2))

    def measure(self, config):
        return self.worth(config) * self._rng.lognormal(0, self._noise)

    def tune(self, steps, seed, **job):
        """Return the result, and the worth of each round."""
        now, worths = {}, []

        def measure():
            worths.append(self.worth(now))
            return self.measure(now)

        job = {"baseline": self.baseline, "steps": steps, "seed": seed, "confirm": 0, **job}
        with tempfile.TemporaryDirectory() as folder:
            parts = {"apply": now.update, "measure": measure, "registry": REGISTRY}
            return tune(self.space, **parts, **{"run_dir": folder, **job}), np.array(worths)

    def loss(self, worth):
        return (1 - worth) / (1 - self.worth(self.baseline))


def hills(seeds):
    """On the gentle ones the baseline is worth about 0.8 of the peak, and on the steep ones 0.5."""
    means = []
    for steepness, knobs, grow in itertools.product((6, 24), (10, 20), (False, True)):
        losses = []
        for seed in range(seeds):
            hill = Hill(knobs, seed, 0.02, steepness=steepness)
            losses.append(hill.loss(hill.tune(500, seed, grow=grow)[1].mean()))
        name = f"steepness {steepness}, {knobs} knobs, grow {grow}"
        print(f"{name}: loss {np.mean(losses):.2f}, worst {max(losses):.2f}", flush=True)
        means += [np.mean(losses)] * grow
    return max(means) <= 0.35


def idle(seeds):
    changed, missed = [], []
    for seed in range(4 * seeds):
        hill = Hill(12, seed, 0.05, active=2)
        result = hill.tune(250, seed)[0]
        changed.append(len(result.changed.keys() - {"k0", "k1"}) / 10)
        missed.append(hill.loss(hill.worth(result.best)))
    print(f"idle knobs changed: {np.mean(changed):.1%}; gain found: {1 - np.mean(missed):.0%}")
    return np.mean(changed) <= 0.05 and np.mean(missed) <= 0.2


def flat(seeds):
    runs = [Hill(12, s, 0.05, active=0).tune(100, s, confirm=12)[0] for s in range(10 * seeds)]
    claims = sum(result.gain.verdict == "better" for result in runs)
    kept = sum(result.best == result.baseline for result in runs)
    print(
        f"of {len(runs)} runs where nothing helps, {kept} keep the baseline, {claims} claim a gain"
    )
    return claims <= 0.05 * len(runs)


def timed(tuner, hill, rounds):
    began = time.process_time()
    for _ in range(rounds):
        trial = tuner.ask()
        tuner.tell(trial, hill.measure(trial.config))
    return (time.process_time() - began) / rounds


def searcher(hill):
    return Tuner(hill.space, seed=0, baseline=hill.baseline, grow=True, registry=REGISTRY)


def tpe_timed(hill, rounds):
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study = optuna.create_study(direction="maximize", sampler=optuna.samplers.TPESampler(seed=0))
    ranges = dict.fromkeys(hill.space.names, optuna.distributions.FloatDistribution(0, 1))
    began = time.process_time()
    for _ in range(rounds):
        trial = study.ask(ranges)
        study.tell(trial, hill.measure(trial.params))
    return (time.process_time() - began) / rounds


def cost(seeds):
    """The two take turns, so that the machine's good and bad spells fall on both."""
    systems = (Hill(20, seed, 0.02) for seed in range(seeds))
    turns = [(timed(searcher(hill), hill, 300), tpe_timed(hill, 300)) for hill in systems]
    ours, theirs = np.mean(turns, axis=0)
    print(f"a round: {ours * 1e3:.1f} ms, TPE {theirs * 1e3:.1f} ms, ratio {ours / theirs:.2f}")
    return ours <= 0.75 * theirs


def level(_):
    hill, figures, done = Hill(20, 0, 0.02), [], 0
    tuner = searcher(hill)
    for end in (10**3, 10**4, 10**5):
        seconds, done = timed(tuner, hill, end - done), end
        figures.append(np.array([seconds, psutil.Process().memory_info().rss]))
        print(
            f"to round {end:,}: {seconds * 1e3:.1f} ms a round, {figures[-1][1] / 1e6:.0f} MB, "
            f"{len(tuner.space):,} arms, {len(tuner.events())} changes, "
            f"the best loses {hill.loss(hill.worth(tuner.best().config)):.2f}",
            flush=True,
        )
    return (figures[-1] < 1.25 * figures[0]).all()


def main(description, *functions):
    """Run the checks that the command line names, or all, and fail if one misses its target."""
    checks = {check.__name__: check for check in functions}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("checks", nargs="*", default=list(checks))
    parser.add_argument("--seeds", type=int, default=10)
    args = parser.parse_args()
    held = [checks[name](args.seeds) for name in args.checks]
    sys.exit(0 if all(held) else 1)


if __name__ == "__main__":
    main(__doc__, hills, idle, flat, cost, level)
