"""Who is compared: an algorithm, with a number of clusters."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from abob_core import State

FLAT = (1,)


@dataclass(frozen=True)
class Contender:
    """`algo` is a bandit's name, or `parent/child`. `clusters` has a count for each level."""

    algo: str
    clusters: tuple[int, ...]

    @property
    def flat(self) -> "Contender":
        """The child alone, over all the arms."""
        return Contender(self.algo.rpartition("/")[2], FLAT)

    @property
    def levels(self) -> str:
        """The clusters, as `--clusters` takes them."""
        return ",".join(map(str, self.clusters))

    def __str__(self) -> str:
        return f"{self.algo}, " + ("flat" if self.clusters == FLAT else f"{self.levels} clusters")

    def job(self, shared: State, seed: int) -> State:
        """Return the settings of one run. Runs that must come out the same get equal settings."""
        parent, pair, child = self.algo.rpartition("/")
        learner = {"parent": parent, "child": child} if pair else {"algo": child}
        unused = {"algo", "parent", "child", "partitioner" if self.clusters == FLAT else ""}
        kept = {key: value for key, value in shared.items() if key not in unused}
        return {**kept, **learner, "clusters": list(self.clusters), "seed": seed}


def line_up(algos: Iterable[str], clusters: Sequence[tuple[int, ...]]) -> list[Contender]:
    """Return each algorithm flat, and then with each of `clusters`. None is there twice."""
    entered = (Contender(algo, counts) for algo in algos for counts in (FLAT, *clusters))
    return list(dict.fromkeys(one.flat if one.clusters == FLAT else one for one in entered))
