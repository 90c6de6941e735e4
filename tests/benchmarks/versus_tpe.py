"""Our algorithms beside Optuna's TPE: what each loses, and what a round costs in CPU time.

python tests/benchmarks/versus_tpe.py --trace FILE [--metric NAME] [--minimize] [--noise 0.05]
python tests/benchmarks/versus_tpe.py --landscapes [SHAPE ...]

A trace is anything that the replay adapter reads. The score is the performance lost against the
best configuration of the moment, as a share of what random choices lose: 0 is perfect, and 1 is
chance. TPE has its default settings, and plays the configuration nearest to the one it suggests.
"""

import argparse
import contextlib
import sys
import time
from types import SimpleNamespace

import numpy as np
import optuna
from landscapes import SCHEDULES, SHAPES, landscape

from abob_compare.playing import simulated
from abob_core import Choice, NoMeasurement, Refused, Space, Tuner, load_registry
from abob_core.driving import Job

COST_LIMIT = 0.2


class Tpe:
    """Optuna behind the part of `Tuner` that is used here."""

    def __init__(self, space, direction, seed):
        optuna.logging.set_verbosity(optuna.logging.ERROR)
        sampler = optuna.samplers.TPESampler(seed=seed)
        self._study = optuna.create_study(direction=direction, sampler=sampler)
        self._knobs, ranks = {}, []
        for knob in space.knobs:
            values, rank = np.unique([config[knob.name] for config in space], return_inverse=True)
            ordered = len(values) > 2 and (not isinstance(knob, Choice) or knob.ordered)
            self._knobs[knob.name] = (
                optuna.distributions.IntDistribution(0, len(values) - 1)
                if ordered
                else optuna.distributions.CategoricalDistribution(range(len(values)))
            )
            ranks.append((rank, len(values) - 1 if ordered else 1))
        self._ranks, self._spans = np.array([r for r, _ in ranks]).T, [s for _, s in ranks]
        self.overhead = 0.0

    def ask(self):
        trial = self._study.ask(self._knobs)
        began = time.process_time()
        gaps = np.abs(self._ranks - [trial.params[name] for name in self._knobs]) / self._spans
        arm = int(np.minimum(gaps, 1).sum(axis=1).argmin())
        self.overhead += time.process_time() - began
        return SimpleNamespace(arm=arm, trial=trial)

    def tell(self, asked, value):
        self._study.tell(asked.trial, value)

    def fail(self, asked):
        self._study.tell(asked.trial, state=optuna.trial.TrialState.FAIL)

    discard = fail


@contextlib.contextmanager
def recorded(args, seed, registry):
    """Yield a trace as a system: its space, direction, noise, `sample` and `losses`."""
    options = {"replay": {"trace": args.trace, "phase": args.phase}}
    settings = {"adapter": "replay", "options": options, "seed": seed, "steps": args.steps}
    settings |= {"metric": args.metric} if args.metric else {}
    settings |= {"direction": "minimize"} if args.minimize else {}
    with simulated(Job.parse(settings, registry), registry) as (simulation, metric):
        relative = not (simulation.means() <= 0).any()

        def losses(arms):
            curve = simulation.regret(arms, range(1, len(arms) + 1))
            regrets = np.diff([0, *(regret.dynamic for regret in curve)])
            if not relative:
                return regrets
            shares = np.ones(len(arms))
            for step, (arm, regret) in enumerate(zip(arms, regrets, strict=True)):
                with contextlib.suppress(Refused, NoMeasurement):
                    value = simulation.sample(arm, step)
                    shares[step] = regret / (value + regret * (metric.direction == "maximize"))
            return shares

        yield SimpleNamespace(
            space=simulation.space(), direction=metric.direction, noise=args.noise,
            sample=simulation.sample, losses=losses,
        )  # fmt: skip


@contextlib.contextmanager
def invented(shape, seed, steps):
    """Yield a landscape as a system. The seeds take the schedules in turn."""
    drawn = landscape(shape, SCHEDULES[seed % len(SCHEDULES)], seed + 1000, steps)
    rows = np.array([drawn.at(step) for step in range(steps)])
    yield SimpleNamespace(
        space=Space.from_configs(drawn.configs), direction=drawn.direction, noise=drawn.noise,
        sample=lambda arm, step: rows[step, arm],
        losses=lambda arms: 1 - rows.min(axis=1) / rows[np.arange(steps), arms],
    )  # fmt: skip


def play(algo, system, seed, steps, registry):
    """Return the score, and the CPU seconds of a round's ask and tell."""
    if algo == "tpe":
        tuner = Tpe(system.space, system.direction, seed)
    else:
        tuner = Tuner(system.space, algo, system.direction, seed, registry=registry)
    rng, arms = np.random.default_rng([seed, 1]), []
    began = time.process_time()
    for step in range(steps):
        trial = tuner.ask()
        arms.append(trial.arm)
        try:
            value = system.sample(trial.arm, step) * rng.lognormal(0, system.noise)
        except Refused:
            tuner.fail(trial)
        except NoMeasurement:
            tuner.discard(trial)
        else:
            tuner.tell(trial, float(value))
    seconds = time.process_time() - began - getattr(tuner, "overhead", 0)
    chance = [system.losses(rng.integers(len(system.space), size=steps)).sum() for _ in range(3)]
    return system.losses(np.array(arms)).sum() / np.mean(chance), seconds / steps


def compare(title, open_system, args, registry):
    """Print a line for each algorithm. Return whether `auto` is within its limit of cost."""
    runs = {algo: [] for algo in args.algos.split(",")}
    for seed in range(args.seeds):
        with open_system(seed) as system:
            for algo, own in runs.items():
                if algo != "tpe" or seed < (args.tpe_seeds or args.seeds):
                    own.append(play(algo, system, seed, args.steps, registry))
    costs = {algo: np.mean(own, axis=0)[1] for algo, own in runs.items()}
    for algo, own in runs.items():
        scores = [score for score, _ in own]
        line = f"{title:14} {algo:14} {np.mean(scores):.3f}  worst {max(scores):.3f}"
        line += f"  {len(own):2} seeds  {costs[algo] * 1e3:6.2f} ms"
        if "tpe" in runs:
            alike = np.mean(scores[: len(runs["tpe"])])
            line += f"  {costs[algo] / costs['tpe']:.3f} of TPE's cost  {alike:.3f} on TPE's seeds"
        print(line, flush=True)
    return costs.get("auto", 0) <= COST_LIMIT * costs.get("tpe", np.inf)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument("--trace")
    source.add_argument("--landscapes", nargs="*", choices=list(SHAPES))
    parser.add_argument("--metric")
    parser.add_argument("--minimize", action="store_true")
    parser.add_argument("--phase", type=int, default=250)
    parser.add_argument("--noise", type=float, default=0.0, help="added to a trace, log-normal")
    parser.add_argument("--algos", default="auto,tsallis-drift,tsallis,tpe")
    parser.add_argument("--steps", type=int, default=1000)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--tpe-seeds", type=int, help="fewer for TPE, which is slow")
    args, registry = parser.parse_args(), load_registry()
    if args.trace:
        systems = {args.trace.split("/")[-1]: lambda seed: recorded(args, seed, registry)}
    else:
        systems = {
            shape: lambda seed, shape=shape: invented(shape, seed, args.steps)
            for shape in args.landscapes or SHAPES
        }
    cheap = [compare(title, system, args, registry) for title, system in systems.items()]
    return 0 if all(cheap) else 1


if __name__ == "__main__":
    sys.exit(main())
