"""The paper's experiments as data: what to run, and the figures that the paper gives."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any, Literal

from abob_compare.contenders import FLAT, Contender, line_up
from abob_core import State

BASES = ("tsallis", "exp3", "exp3pp", "ucb")
_ROOT = [(16,)]
_POWERS = [(2**j,) for j in range(1, 9)]
_SIGMAS = (0.0003, 0.001, 0.003, 0.01)


@dataclass(frozen=True)
class Panel:
    """One comparison. `job` is what its runs share."""

    title: str
    job: State
    contenders: Sequence[Contender]
    paper: Mapping[Contender, str] = field(default_factory=dict)
    """The regret that the paper prints, where it prints one."""

    def shortened(self, factor: int) -> "Panel":
        """Return the panel with its rounds, and its workloads' phases, divided by `factor`."""
        lengths = self.job.keys() & {"steps", "horizon", "phase"}
        return replace(self, job={**self.job, **{k: self.job[k] // factor for k in lengths}})


@dataclass(frozen=True)
class Experiment:
    """Some comparisons, and the ways to draw them."""

    title: str
    panels: Sequence[Panel]
    plots: Sequence[Literal["steps", "clusters", "arms", "time", "pairs"]] = ("steps",)


def _synthetic(scenario: str, steps: int = 10**5, **more: Any) -> State:
    rounds = {"steps": steps, "horizon": steps}
    return {"adapter": "synthetic", "scenario": scenario, "partitioner": "grid", **rounds, **more}


def _metric(dimensions: int, arms: int = 256) -> State:
    return _synthetic("metric", dimensions=dimensions, arms=arms)


def _traveling(sigma: float = 0.001, **more: Any) -> State:
    return _synthetic("traveling", sigma=sigma, **more)


def _storage(highest: int, **more: Any) -> State:
    """Map 0 to the `highest` throughput that is replayed, rounded up, onto the paper's [0, 1]."""
    rounds = {"steps": 10**5, "horizon": 10**5, "reward_range": [0, highest]}
    return {"adapter": "replay", "recording": "paper", **rounds, **more}


def _printed(flat: str, abob: str, clusters: int = 16) -> dict[Contender, str]:
    return {Contender("tsallis", FLAT): flat, Contender("tsallis", (clusters,)): abob}


def experiments() -> dict[str, Experiment]:
    """Return every experiment by name, at the paper's size."""
    tsallis, sweep = line_up(["tsallis"], _ROOT), line_up(["tsallis"], _POWERS)
    bases = line_up(BASES, _ROOT)
    pairs = line_up([a if a == b else f"{a}/{b}" for a, b in product(BASES, BASES)], _ROOT)
    smooth = {
        "Fixed optimum, 1-D": _metric(1),
        "Fixed optimum, 2-D": _metric(2),
        "Traveling optimum, σ = 0.001": _traveling(),
    }
    needles = {"Stochastic needle": "needle", "Adversarial phases": "phases"}
    traveling = _printed("4879 ± 259", "435 ± 69")
    return {
        "metric": Experiment(
            "A fixed optimum in a metric space",
            [
                Panel("1-D", _metric(1), tsallis, _printed("4866 ± 54", "1618 ± 30")),
                Panel("2-D", _metric(2), tsallis, _printed("4859 ± 72", "1675 ± 213")),
            ],
        ),
        "traveling": Experiment(
            "The traveling optimum. The paper does not give its σ",
            [Panel(f"σ = {sigma}", _traveling(sigma), tsallis, traveling) for sigma in _SIGMAS],
        ),
        "needles": Experiment(
            "One best arm among equals",
            [Panel(title, _synthetic(name, 10**6), tsallis) for title, name in needles.items()],
        ),
        "needle-bases": Experiment(
            "One best arm among equals, with each base algorithm",
            [Panel(title, _synthetic(name, 10**6), bases) for title, name in needles.items()],
        ),
        "metric-bases": Experiment(
            "The metric scenarios, with each base algorithm",
            [Panel(title, job, bases) for title, job in smooth.items()],
        ),
        "clusters": Experiment(
            "Regret against the number of clusters",
            [Panel(title, job, sweep) for title, job in smooth.items()],
            ["clusters"],
        ),
        "arms": Experiment(
            "Regret and running time against the number of arms",
            [
                Panel(f"{d}-D, k = {4**j}", _metric(d, 4**j), line_up(["tsallis"], [(2**j,)]))
                for d, j in product((1, 2), range(2, 7))
            ],
            ["arms", "time"],
        ),
        "random": Experiment(
            "Random partitions",
            [
                Panel(
                    "Traveling optimum, σ = 0.001",
                    _traveling(partitioner="random"),
                    line_up(["tsallis"], _POWERS[:-1]),
                    _printed("4166 ± 291", "2086 ± 491", clusters=4),
                )
            ],
            ["steps", "clusters"],
        ),
        "uniform": Experiment(
            "A uniform child",
            [
                Panel(
                    "Traveling optimum, σ = 0.001",
                    _traveling(),
                    [*tsallis, Contender("tsallis/uniform", (16,))],
                )
            ],
        ),
        "grid": Experiment(
            "Every parent with every child",
            [Panel(title, _synthetic(name), pairs) for title, name in needles.items()],
            ["pairs"],
        ),
        "storage": Experiment(
            "Storage, replayed, in MB/s. The paper's figures are of another system, in [0, 1]",
            [
                Panel(
                    "Six workloads",
                    _storage(3300, phase=10_000),
                    line_up(["tsallis", "exp3"], [(4,), (16,), (64,)]),
                    _printed("7584 ± 79", "5543 ± 21"),
                ),
                Panel(
                    "One workload",
                    _storage(1900, workload="mixed"),
                    line_up(["tsallis", "exp3"], _ROOT),
                    _printed("5587 ± 26", "3708 ± 45"),
                ),
            ],
            ["steps", "clusters"],
        ),
    }
