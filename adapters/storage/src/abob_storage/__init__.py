"""Storage: a chunk store that does real direct I/O."""

from collections.abc import Iterator

from abob_core import ApplierPlugin, RewardSourcePlugin, hookimpl
from abob_storage.store import ChunkStore, StoreOptions

_STORE = "a chunk store in a scratch file: chunk size and requests in flight"


@hookimpl
def abob_appliers() -> Iterator[ApplierPlugin]:
    """Offer the chunk store's knobs."""
    yield ApplierPlugin(
        "storage", _STORE, ChunkStore, options=StoreOptions, duration=30.0, in_process=True
    )


@hookimpl
def abob_reward_sources() -> Iterator[RewardSourcePlugin]:
    """Offer the chunk store's own load."""
    summary = "the chunk store's throughput, IOPS and latency"
    yield RewardSourcePlugin("storage", summary, ChunkStore, options=StoreOptions, window=0.05)
