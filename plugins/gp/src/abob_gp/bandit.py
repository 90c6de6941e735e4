"""The learner, behind the protocols of a bandit."""

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from functools import cache

from threadpoolctl import ThreadpoolController

from abob_core import BanditContext, Decision, Domain, Feedback, Inertia, Mask, State
from abob_gp.arms import Arms, ListedArms, OpenArms
from abob_gp.attribution import shapley_shares
from abob_gp.candidates import Candidates
from abob_gp.forecast import Forecaster
from abob_gp.recommendation import recommended
from abob_gp.search import Search
from abob_gp.surrogate import Surrogate
from abob_gp.trust_region import TrustRegion


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def _one_thread() -> AbstractContextManager[object]:
    """Keep BLAS to one thread. More would spin on a busy machine, and change the rounding."""
    limit: AbstractContextManager[object] = _thread_pools().limit(limits=1)
    return limit


class GaussianProcessBandit:
    """Chooses among a fixed list of arms, or with a `domain` among all the points of a space."""

    def __init__(self, context: BanditContext, domain: Domain | None = None) -> None:
        self._context, self._inertia = context, Inertia()
        self._build(ListedArms(context) if domain is None else OpenArms(domain))
        self._pending: dict[int, int] = {}
        """How many trials of each arm are under way."""
        self._asked = 0

    def _build(self, arms: Arms) -> None:
        self._arms, self._surrogate = arms, Surrogate(self._context, arms)
        self._surrogate.inertia = self._inertia
        self._region = TrustRegion(arms) if isinstance(arms, OpenArms) else None

    def growing(self, domain: Domain) -> "GaussianProcessBandit":
        """Search the whole space instead."""
        return GaussianProcessBandit(self._context, domain)

    def enter(self, workload: int) -> None:
        """Take the calls that follow to be about this workload."""
        if isinstance(self._arms, OpenArms) and self._arms.outdated:
            state = self.state()
            self._build(OpenArms(self._arms.domain))
            self.load(state)
        self._surrogate.present = workload

    def expect(self, inertia: Inertia) -> None:
        """Allow for what a trial reveals and what a change costs, on a system with a memory."""
        self._inertia = self._surrogate.inertia = inertia

    def choose(self, allowed: Mask | None) -> Decision:
        """Pick an allowed arm, with the pending trials in view."""
        with _one_thread():
            parts = self._surrogate, self._region, self._pending, allowed, self._context.rng
            return self.adopt(Search(Candidates(*parts)).choose())

    def adopt(self, arm: int) -> Decision:
        """Return a decision for an arm, whoever chose it, and count it as pending."""
        self._pending[arm] = self._pending.pop(arm, 0) + 1
        self._asked += 1
        self._surrogate.begin(arm)
        return Decision(arm, 1.0, memo=self._asked)

    def abandon(self, decision: Decision) -> None:
        """Stop counting a decision as pending."""
        self._pending[decision.arm] -= 1
        if not self._pending[decision.arm]:
            del self._pending[decision.arm]

    def learn(self, decision: Decision, feedback: Feedback) -> None:
        """Learn from the metric, from the guards' slack, and from whether the trial failed."""
        self.abandon(decision)
        with _one_thread():
            self._surrogate.learn(decision.arm, decision.memo, feedback)
        if self._region and feedback.value is not None:
            self._region.widen(self._arms.points[decision.arm])

    def recall(self, rounds: Sequence[tuple[int, Feedback]]) -> None:
        """Take an earlier run as a prior. It may mislead, so it does not widen the trust region."""
        with _one_thread():
            self._surrogate.recall(rounds)

    def rejudge(self, rounds: Sequence[tuple[int, Feedback]]) -> None:
        """Forget all breaches and failures, and go by these rounds."""
        with _one_thread():
            self._surrogate.rejudge(rounds)

    def recommend(self, allowed: Mask | None) -> int | None:
        """Name the best allowed arm, of those measured under this workload."""
        if self._surrogate.present not in self._surrogate.workloads:
            return None
        with _one_thread():
            return recommended(Forecaster(self._surrogate, {}), allowed, self._arms.baseline).arm

    def contributions(self, arm: int) -> Mapping[str, float]:
        """Share out an arm's gain over the baseline among its changed knobs."""
        arms, surrogate = self._arms, self._surrogate
        known = surrogate.present in surrogate.workloads
        if not (isinstance(arms, OpenArms) and arms.encoding.anchored and known):
            return {}
        with _one_thread():
            view = Forecaster(surrogate, {})
            shares = shapley_shares(view, arms.encoding.origin, arms.points[arm])
        pairs = zip(arms.domain.space.names, shares.tolist(), strict=True)
        return {name: share for name, share in pairs if share}

    def state(self) -> State:
        """Return what was measured and judged. The predictions are worked out again from that."""
        return {
            "surrogate": self._surrogate.state(),
            "region": self._region and self._region.state(),
            "pending": list(map(list, self._pending.items())),
            "asked": self._asked,
        }

    def load(self, state: State) -> None:
        """Go on from `state`."""
        self._surrogate.load(state["surrogate"])
        if self._region:
            self._region.load(state["region"])
        self._pending, self._asked = dict(state["pending"]), state["asked"]
