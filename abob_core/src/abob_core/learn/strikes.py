"""Each arm's record of clean rounds, and of bad ones beside a clean control.

Such a *strike* may still be a blip of one round. An arm is at fault when its strikes come far more
often than those of the others.
"""

import math
from dataclasses import dataclass, field, replace

from abob_core.learn.observation import BASELINE
from abob_core.space.datatypes import State

_FAULTY = 0.25
"""The share of bad rounds that the test looks for, at least."""
_MOST_WEIGHT, _LEAST_PROOF, _MOST_PROOF = 2.5, 3.0, 7.0
"""In log likelihood. Each clean round raises the proof that is needed by 1, so an arm with a short
record falls at its second strike, and any other at its third."""
_BLIPS = 5
"""Each strike of another sound arm raises it by 1 more, up to 5, or in a long run chance alone
would supply the proof."""
_RUN = 3
"""So many in a row on one host of a fleet are proof too, however well it does on the others."""
_PRIOR_ROUNDS = 50
"""Until the others show their own rate, it is taken to be one strike in so many rounds."""
_MEMORY = 400
"""Counts are halved here, so that they follow the system."""
_ARMS = 256
"""The arms that are remembered, beside the baseline."""


@dataclass
class _Record:
    clean: float = 0
    strikes: float = 0
    score: float = 0.0
    """A cumulative sum of the log likelihood ratio that the arm is at fault."""
    good: bool = False
    """Whether it can serve as a control."""
    onsets: int = 0
    """The incidents that began under it, before it had run cleanly."""
    runs: dict[str, int] = field(default_factory=dict)
    """In a fleet, its strikes in a row on each host."""


class Strikes:
    """The baseline is the arm `BASELINE`."""

    accidents: int
    """The incidents that began under an arm that had run cleanly."""
    _worked: bool

    def __init__(self) -> None:
        self.load({"records": [], "doubts": [], "blips": 0, "accidents": 0, "worked": False})

    def proven(self, arm: int) -> bool:
        """Say whether an arm has run cleanly, and has not been found at fault since."""
        return arm in self._records and self._records[arm].clean > 0

    def any_proven(self) -> bool:
        """Say whether any arm has ever run cleanly."""
        return self._worked

    def good(self) -> list[int]:
        """Return the arms that could be a control: those seen twice, and the latest, first."""
        arms = [arm for arm, record in reversed(self._records.items()) if record.good]
        return sorted(arms, key=lambda arm: (self._records[arm].clean < 2, arm == BASELINE))

    def clean(self, arm: int, host: str | None = None) -> None:
        """Note a clean round."""
        record = self._touch(arm)
        record.clean, record.good, self._worked = record.clean + 1, True, True
        if host in record.runs:
            record.runs = {name: run for name, run in record.runs.items() if name != host}
        if record.score:
            record.score = max(0.0, record.score + self._weights(arm)[0])
        if arm in self._doubts:
            self._doubts.remove(arm)
            self._blips += 1
        if record.clean > _MEMORY:
            record.clean, record.strikes = record.clean / 2, record.strikes / 2

    def strike(self, arm: int, host: str | None, always_doubt: bool) -> bool:
        """Note a strike, and say whether the arm is at fault.

        An arm with no record is, unless blips are about. Then it gets the benefit of the doubt.
        """
        record = self._touch(arm)
        record.score += self._weights(arm)[1]
        record.strikes, record.good = record.strikes + 1, False
        if host is not None:
            record.runs = {**record.runs, host: record.runs.get(host, 0) + 1}
            if record.runs[host] >= _RUN:
                return True
        if record.clean:
            blips = sum(r.strikes for r in self._others(arm) if r.clean > _MOST_PROOF)
            most = _MOST_PROOF + min(blips, _BLIPS)
            return record.score >= min(_LEAST_PROOF + record.clean, most)
        return record.strikes > 1 or not (always_doubt or self._doubt(arm))

    def incident(self, first: int | None, control: int | None = None) -> bool:
        """Note that a control went wrong too. Say whether `first`, its suspect, caused that.

        An arm that has never run cleanly did, if two more incidents have begun under it than under
        all those that have.
        """
        self._blips += 1
        if control in self._records:
            self._records[control].strikes += 1
        for arm, record in self._records.items():
            record.good &= arm == BASELINE
        if first is None or first == BASELINE or self.proven(first):
            self.accidents += 1
            return False
        record = self._touch(first)
        record.onsets += 1
        return record.onsets > 1 + self.accidents

    def forget(self, arm: int) -> None:
        """Drop the clean rounds of an arm that is at fault. Its next strike is believed."""
        self._records[arm] = replace(self._touch(arm), clean=0, strikes=1, score=0.0, good=False)

    def _doubt(self, arm: int) -> bool:
        """Grant a doubt for each blip seen, and one more. Those that were not borne out count."""
        blips = self._blips + sum(r.strikes for r in self._records.values() if r.good)
        if granted := len(self._doubts) <= min(blips, _ARMS):
            self._doubts.append(arm)
        return granted

    def _others(self, arm: int) -> list[_Record]:
        return [record for own, record in self._records.items() if own != arm and record.clean]

    def _weights(self, arm: int) -> tuple[float, float]:
        """Return what a clean round and a strike each say against an arm."""
        others = self._others(arm)
        strikes, clean = sum(r.strikes for r in others), sum(r.clean for r in others)
        usual = (strikes + 1) / (strikes + clean + _PRIOR_ROUNDS)
        faulty = max(_FAULTY, math.sqrt(usual))
        return math.log((1 - faulty) / (1 - usual)), min(math.log(faulty / usual), _MOST_WEIGHT)

    def _touch(self, arm: int) -> _Record:
        self._records[arm] = record = self._records.pop(arm, None) or _Record()
        if len(self._records) > _ARMS:
            del self._records[next(own for own in self._records if own != BASELINE)]
        return record

    def state(self) -> State:
        """Return the records as plain data."""
        records = [[arm, *vars(record).values()] for arm, record in self._records.items()]
        counts = {"doubts": list(self._doubts), "blips": self._blips, "worked": self._worked}
        return {"records": records, "accidents": self.accidents, **counts}

    def load(self, state: State) -> None:
        """Go on from these records."""
        self._records: dict[int, _Record] = {arm: _Record(*r) for arm, *r in state["records"]}
        self._doubts: list[int] = list(state["doubts"])
        self._blips: int = state["blips"]
        self.accidents = state["accidents"]
        self._worked = state["worked"]
