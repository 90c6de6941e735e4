"""Several appliers as one, whose knobs carry their adapters' names."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from abob_core.errors import naming
from abob_core.job.combination import prefixed, within
from abob_core.plugin.system_protocols import Applier
from abob_core.space.knobs import Knob
from abob_core.space.values import Config


@dataclass(frozen=True)
class CombinedApplier:
    """Writes in the order of the job. What needs more than `Applier` goes by `parts_of`."""

    parts: Mapping[str, Applier]
    """By prefix."""

    def knobs(self) -> Sequence[Knob]:
        """Return the knobs of all."""
        found = []
        for prefix, part in self.parts.items():
            with naming(prefix):
                found += [replace(knob, name=prefix + knob.name) for knob in part.knobs()]
        return found

    def read(self) -> Config:
        """Return the values of all."""
        readings = (prefixed(prefix, part.read()) for prefix, part in self.parts.items())
        return {name: value for reading in readings for name, value in reading.items()}

    def apply(self, config: Config) -> None:
        """Give each its own knobs."""
        for prefix, part in self.parts.items():
            part.apply(within(prefix, config))


def parts_of(applier: Applier) -> Mapping[str, Applier]:
    """Return the adapters' own appliers, by prefix."""
    return applier.parts if isinstance(applier, CombinedApplier) else {"": applier}
