"""What the chunk store's clients ask for."""

import itertools
import random
from collections.abc import Iterator
from dataclasses import dataclass

KIB = 1024
MIB = 1024 * KIB


@dataclass(frozen=True)
class Workload:
    """A stream of requests for objects."""

    sizes: tuple[int, ...]
    """The objects' sizes in bytes, each equally likely. An object is aligned to its size."""
    sequential: bool = False
    write: bool = False

    def chunks(self, chunk: int, file_size: int, rng: random.Random) -> Iterator[tuple[int, int]]:
        """Yield for ever the offset of a whole chunk, and how many of its bytes were asked for."""
        first = rng.randrange(file_size // self.sizes[0])
        for number in itertools.count(first):
            size = rng.choice(self.sizes)
            slots = file_size // size
            start = size * (number % slots if self.sequential else rng.randrange(slots))
            for offset in range(start - start % chunk, start + size, chunk):
                yield offset, min(offset + chunk, start + size) - max(offset, start)


READS = {
    "mixed": Workload((4 * KIB,) * 4 + (16 * KIB,) * 3 + (128 * KIB,) * 2 + (MIB,)),
    "read-4k": Workload((4 * KIB,)),
    "scan": Workload((8 * MIB,), sequential=True),
    "read-16k": Workload((16 * KIB,)),
    "read-1m": Workload((MIB,)),
    "read-64k": Workload((64 * KIB,)),
}
"""In the order of the cycle, in which small and large objects take turns."""
WRITES = {
    "write-16k": Workload((16 * KIB,), write=True),
    "write-scan": Workload((8 * MIB,), sequential=True, write=True),
}
