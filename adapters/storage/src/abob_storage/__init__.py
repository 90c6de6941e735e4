"""Storage: a chunk store that does real direct I/O, Linux block queues, and fio."""

from collections.abc import Iterator

from abob_core import ApplierPlugin, RewardSourcePlugin, hookimpl
from abob_storage.block import BlockOptions, BlockQueue, install
from abob_storage.fio import Fio, FioOptions
from abob_storage.store import ChunkStore, StoreOptions

_STORE = "a chunk store in a scratch file: chunk size and requests in flight"


@hookimpl
def abob_appliers() -> Iterator[ApplierPlugin]:
    """Offer the chunk store's knobs, and a block device's."""
    yield ApplierPlugin(
        "storage", _STORE, ChunkStore, options=StoreOptions, duration=30.0, in_process=True
    )
    summary = "a Linux block device's queue: scheduler, depth, request size and read-ahead"
    yield ApplierPlugin("block", summary, BlockQueue, options=BlockOptions, install=install)


@hookimpl
def abob_reward_sources() -> Iterator[RewardSourcePlugin]:
    """Offer the chunk store's own load, and fio."""
    summary = "the chunk store's throughput, IOPS and latency"
    yield RewardSourcePlugin("storage", summary, ChunkStore, options=StoreOptions, window=0.05)
    summary = "the throughput, IOPS and latency of a fio job file"
    yield RewardSourcePlugin("fio", summary, Fio, options=FioOptions, selected_by="fio_job")
