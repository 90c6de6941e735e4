"""The default learner with ABoB beside it, to see whether ABoB would cover a space better.

One round in four goes to ABoB for as long as it has something untried to offer. Its clusters are
the knobs, and its arms are some of each knob's values. The chosen value replaces the incumbent's.
"""

import numpy as np

from abob_core.learn.bandits.hierarchy import Hierarchy
from abob_core.testing import bandit_context
from abob_gp.bandit import GaussianProcessBandit
from abob_tsallis.drift import Drift

EVERY, VALUES, APART = 4, 9, 0.06


class SweepingBandit(GaussianProcessBandit):
    def growing(self, domain):
        return GrowingSweeper(self._context, domain)


class GrowingSweeper(GaussianProcessBandit):
    def __init__(self, context, domain):
        super().__init__(context, domain)
        encoding, ladders = self._arms.encoding, []
        for knob, (first, length) in enumerate(zip(encoding.first, encoding.lengths, strict=True)):
            spaced = np.linspace(0, length - 1, min(length, VALUES)).round().astype(int)
            ladders.append(first + np.append(spaced, np.arange(length, encoding.sizes[knob])))
        self._rungs, self._sweeps = np.concatenate(ladders), {}
        ends = np.cumsum([len(ladder) for ladder in ladders])
        members, seed = np.split(np.arange(ends[-1]), ends[:-1]), int(context.rng.integers(2**32))
        children = [Drift(bandit_context(len(own), seed + n)) for n, own in enumerate(members, 1)]
        self._abob = Hierarchy(Drift(bandit_context(len(members), seed)), children, members)
        self._ran = {self._arms.baseline}

    def choose(self, allowed):
        incumbent, arms = self._surrogate.workload.incumbent, self._arms
        if incumbent is None or self._asked % EVERY:
            return super().choose(allowed)
        point, encoding, rungs = arms.points[incumbent].copy(), arms.encoding, self._rungs
        knobs, bounds = encoding.knobs[rungs], self._region.around(point)
        ran = arms.points[list(self._ran)][:, knobs]
        ordered = encoding.ordered[rungs]
        near = ordered & (np.abs(encoding.axis[ran] - encoding.axis[rungs]) < APART)
        within = (bounds.low[knobs] <= rungs) & (rungs <= bounds.high[knobs])
        untried = ~(near | (ran == rungs)).any(axis=0) & (within | ~ordered)
        if not untried.any():
            return super().choose(allowed)
        sweep = self._abob.choose(untried)
        point[knobs[sweep.arm]] = rungs[sweep.arm]
        decision = self.adopt(arms.domain.add(arms.decode(point)))
        self._sweeps[decision.memo] = sweep
        return decision

    def learn(self, decision, feedback):
        super().learn(decision, feedback)
        self._ran.add(decision.arm)
        if sweep := self._sweeps.pop(decision.memo, None):
            self._abob.learn(sweep, feedback)
