"""The closing confirmation: the recommendation against the baseline, on fresh rounds.

The rounds that made an arm look best cannot also prove it, as luck is part of why it won.
"""

from dataclasses import dataclass

import numpy as np

from abob_core.learn.blame import RECOVERY
from abob_core.learn.confirm.gain import Gain, paired_gain
from abob_core.learn.observation import BASELINE, Observation
from abob_core.learn.referee import Referee
from abob_core.learn.trials import Estimate, Trial
from abob_core.plugin.learner_protocols import Direction

_MOST_HELD = 300
"""No budget of steps counts these rounds, so an incident is sat out for only so many."""


@dataclass
class Confirmation:
    """One candidate's pairs of rounds. The two of a pair run back to back, in random order.

    Each is the other's control. If both go wrong, it holds on `refuge` until that runs cleanly.
    """

    best: Estimate
    sides: tuple[Trial, Trial]
    """The candidate's trial, and the baseline's."""
    refuge: Trial | None
    pairs: int
    rng: np.random.Generator
    referee: Referee

    def __post_init__(self) -> None:
        referee, sides = self.referee, self.sides
        self.rounds, self.restarts = 2, 0
        """What a pair takes."""
        self.harm: Observation | None = None
        """The round that showed the candidate to be at fault, which ends its confirmation."""
        self.holding = next((hold.reason for hold in referee.blame.holds.values()), None)
        """Why it sits out an incident, while it does."""
        self.failures = 0
        """The bad rounds in a row."""
        self.over = self._is_baseline = sides[0].config == sides[1].config
        self._wanted, self._voids = self.pairs, 2 * self.pairs
        self._held = self._clean = 0
        self._suspect: Observation | None = None
        self._pairs: list[tuple[float, float]] = []
        self._rounds: dict[int, dict[int, Observation]] = {}

    def ask(self) -> list[list[Trial]]:
        """Return the series that are wanted. Run them until `tell` says to stop, and ask again."""
        self._rounds = {}
        if self.over or self._voids <= 0 or self._held >= _MOST_HELD:
            return []
        if self.holding is not None:
            return [[self.refuge or self.sides[1]]]
        orders = (self.rng.permutation(2).tolist() for _ in range(self._wanted - len(self._pairs)))
        return [[self.sides[side] for side in order] for order in orders]

    def assess(self, trial: Trial, seen: Observation) -> Observation | None:
        """Judge a round, or return None if it is too late to count. Harm never is."""
        if seen.late and not (trial.arm == self.best.arm and seen.harmful):
            return None
        return self.referee.assess(seen.host, trial.arm, seen, self.holding is not None)[0]

    def tell(self, number: int, trial: Trial, seen: Observation) -> bool:
        """Take an assessed round of a series. Say whether to go on with the rest."""
        self.failures = self.failures + 1 if seen.bad else 0
        if seen.down and trial.arm == self.best.arm and seen.host is None:
            self.over, self.harm = True, seen
        elif self.holding is not None:
            self._hold(seen)
        elif seen.late:
            self._strike(seen)
        else:
            pair = self._rounds.setdefault(number, {})
            pair[trial.arm] = seen
            if len(pair) == 2:
                self._pair(pair[self.best.arm], pair[BASELINE])
        return not self.over and self.holding is None and self._voids > 0

    def _pair(self, own: Observation, theirs: Observation) -> None:
        blame = self.referee.blame
        if own.outcome == "ok":
            blame.strikes.clean(self.best.arm, own.host)
            if theirs.outcome == "breach" and not blame.baseline_at_fault:
                blame.convicts(BASELINE, "breach", theirs.host)
        usual = theirs.outcome == "ok" or (theirs.outcome == "breach" and blame.baseline_at_fault)
        if own.outcome == "ok" and usual and own.value is not None and theirs.value is not None:
            self._pairs.append((own.value, theirs.value))
            return
        self._voids -= 1
        if own.bad and usual and (theirs.outcome == "ok" or self.refuge is None):
            self._strike(own)
        elif own.bad:
            self.holding, self._clean = own.detail or own.outcome, 0
            self._suspect = own if usual else None

    def _hold(self, seen: Observation) -> None:
        usual = seen.outcome == "ok" or (self.refuge is None and seen.outcome == "breach")
        self._held += 1
        self._clean = self._clean + 1 if usual else 0
        suspect, self._suspect = self._suspect, None
        if self._clean >= (1 if suspect else RECOVERY):
            self.holding = None
            self.referee.blame.holds.clear()
            if suspect:
                self._strike(suspect)

    def _strike(self, seen: Observation) -> None:
        if self.referee.blame.convicts(self.best.arm, seen.outcome, seen.host):
            self.over, self.harm = True, seen

    def gain(self, direction: Direction) -> Gain | None:
        """Return what the pairs show, if anything."""
        if self._is_baseline:
            same = 1.0 if self.best.value > 0 else None
            return Gain(same, same, same, 0.0, "inconclusive", 0.0, 0.0)
        return None if self.harm else paired_gain(self._pairs, direction)
