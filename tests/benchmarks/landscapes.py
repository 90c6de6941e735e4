"""Made-up systems to tune, varied enough that no one trick suits them all."""

import itertools
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Landscape:
    configs: list[dict]
    values: np.ndarray  # [workload, configuration], positive
    schedule: np.ndarray  # for each round, a workload; a fraction blends two neighbours
    direction: str
    noise: float

    def at(self, step):
        low, part = divmod(self.schedule[step], 1)
        row = self.values[int(low)]
        return row ** (1 - part) * self.values[int(low) + 1] ** part if part else row


def switches(rng, knobs):
    """About 2,000 rows of on/off knobs: free ones, one-of-n groups, and some that need another."""
    rows = rng.random((6000, knobs)) < rng.uniform(0.3, 0.6, knobs)
    start = 0
    while start < knobs * 0.55:
        size = rng.integers(3, 7)
        rows[:, start : start + size] = np.eye(size, dtype=bool)[rng.integers(size, size=len(rows))]
        start += size
    for knob in range(start + 1, knobs, 4):
        rows[:, knob] &= rows[:, rng.integers(knob)] | rows[:, knob - 1]
    distinct = np.unique(rows @ 2 ** np.arange(knobs), return_index=True)[1]
    return rows[rng.permutation(distinct)[:2000]].astype(int)


def product_line(rng, rows, interaction):
    """A log cost in which a few knobs matter much, many not at all, and some only together."""
    knobs = rows.shape[1]
    cost = rows @ (rng.standard_t(2.5, knobs) * (rng.random(knobs) < 0.6))
    for _ in range(int(knobs * interaction)):
        chosen = rng.choice(knobs, rng.integers(2, 4), replace=False)
        both = (rows[:, chosen] == (rng.random(len(chosen)) < 0.75)).all(axis=1)
        cost += rng.standard_t(3) * both
    return cost / cost.std() + rng.normal(0, 0.04, len(rows))


def summed(rng, rows, interaction):
    """The same, where the knobs add seconds, so that the slow tail is long."""
    cost = product_line(rng, rows, interaction)
    cost = np.log(cost - cost.min() + rng.uniform(0.2, 1))
    return cost / cost.std()


def hills(rng, rows, cliffs):
    """A log cost over ordered knobs, of which the last does nothing if there are over three."""
    x = (rows / rows.max(axis=0))[:, : max(3, rows.shape[1] - 1)]
    knobs = x.shape[1]
    mixing = np.diag(rng.uniform(0.4, 1.5, knobs)) + rng.normal(0, 0.3, (knobs, knobs))
    cost = np.log(0.15 + (((x - rng.uniform(0, 1.1, knobs)) @ mixing) ** 2).sum(axis=1))
    for _ in range(6):
        cost += 0.12 * np.cos(x @ rng.normal(0, 5, knobs) + rng.uniform(0, 7))
    for _ in range(cliffs):
        load = x @ (rng.random(knobs) ** 2)
        cost += rng.uniform(0.5, 2) * (load > np.quantile(load, rng.uniform(0.5, 0.9)))
        cost += rng.uniform(0, 0.5) * (rows[:, rng.integers(knobs)] % 2)
    return cost / cost.std() + rng.normal(0, 0.04, len(rows))


def grid(*sizes):
    return np.array(list(itertools.product(*map(range, sizes))))


SHAPES = {
    "additive": (lambda rng: switches(rng, rng.integers(15, 36)), product_line, 0.1),
    "interacting": (lambda rng: switches(rng, rng.integers(15, 36)), product_line, 1.0),
    "long-tailed": (lambda rng: switches(rng, rng.integers(15, 36)), summed, 0.5),
    "smooth": (lambda rng: grid(16, 16), hills, 0),
    "cliffs": (lambda rng: grid(6, 5, 4, 4, 3), hills, 2),
}
SCHEDULES = ("steady", "switching", "returning", "drifting")


def landscape(shape, schedule, seed, steps=1000):
    """Draw a system with eight related workloads, and when each of them runs."""
    rng = np.random.default_rng([seed, list(SHAPES).index(shape), SCHEDULES.index(schedule)])
    layout, draw, detail = SHAPES[shape]
    rows = layout(rng)
    shared, alike, size = draw(rng, rows, detail), rng.uniform(0.3, 0.97), rng.uniform(0.3, 1.2)
    costs = [
        size * (alike * shared + np.sqrt(1 - alike**2) * draw(rng, rows, detail))
        + rng.normal(0, 0.7)
        for _ in range(8)
    ]
    phases = np.searchsorted(np.cumsum(rng.uniform(80, 400, steps // 80 + 1)), np.arange(steps))
    plan = {
        "steady": np.zeros(steps),
        "switching": phases % 8,
        "returning": phases % 2,
        "drifting": np.linspace(0, 2, steps),
    }[schedule]
    configs = [{f"k{i}": int(value) for i, value in enumerate(row)} for row in rows]
    return Landscape(configs, np.exp(costs), plan, "minimize", rng.choice([0.02, 0.05, 0.05, 0.15]))
