"""Moves whole chunks from a pool of threads, and times them."""

import mmap
import os
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor, wait

import numpy as np

from abob_core import Metric

METRICS = (
    Metric("throughput", "MB/s"),
    Metric("iops", "IO/s"),
    Metric("p50_ms", "ms", "minimize"),
    Metric("p99_ms", "ms", "minimize"),
)


class Load:
    """Threads and buffers that last for the whole run, so that no window pays for making them."""

    def __init__(self, descriptor: int, threads: int, largest_chunk: int) -> None:
        self._descriptor = descriptor
        self._pool = ThreadPoolExecutor(threads, "abob-storage")
        # Direct I/O needs aligned memory. A page is not allocated until it is used.
        self._buffers = [memoryview(mmap.mmap(-1, largest_chunk)) for _ in range(threads)]
        self._touched = [0] * threads
        self._noise = memoryview(os.urandom(largest_chunk))
        everyone = threading.Barrier(threads)
        try:
            wait([self._pool.submit(everyone.wait) for _ in range(threads)])
        finally:
            everyone.abort()

    def close(self) -> None:
        """End the threads."""
        self._pool.shutdown(cancel_futures=True)

    def run(
        self,
        requests: Iterator[tuple[int, int]],
        chunk: int,
        inflight: int,
        write: bool,
        window: float,
    ) -> dict[str, float]:
        """Serve (offset, useful bytes) requests for `window` seconds, and let the last drain."""
        for worker, touched in enumerate(self._touched[:inflight]):
            if touched < chunk:
                self._buffers[worker][touched:chunk] = self._noise[touched:chunk]
                self._touched[worker] = chunk
        turn = threading.Lock()
        latencies: list[float] = []
        began = time.perf_counter()
        deadline = began + window

        def serve(buffer: memoryview) -> int:
            moved = 0
            while (start := time.perf_counter()) < deadline or not latencies:
                with turn:
                    offset, useful = next(requests)
                # To change part of a chunk, the store must first read the rest.
                if not write or useful < chunk:
                    os.preadv(self._descriptor, [buffer], offset)
                if write:
                    os.pwrite(self._descriptor, buffer, offset)
                latencies.append(time.perf_counter() - start)
                moved += useful
            return moved

        try:
            workers = [
                self._pool.submit(serve, whole[:chunk]) for whole in self._buffers[:inflight]
            ]
            useful = sum(worker.result() for worker in workers)
        finally:
            deadline = 0.0
        seconds = time.perf_counter() - began
        p50, p99 = (1000 * np.percentile(latencies, [50, 99])).tolist()
        values = useful / seconds / 1e6, len(latencies) / seconds, p50, p99
        return {metric.name: value for metric, value in zip(METRICS, values, strict=True)}
