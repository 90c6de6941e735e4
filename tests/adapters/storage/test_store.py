import fcntl
import itertools
import os
import random
import signal
import statistics
import subprocess
import tempfile
import typing
from pathlib import Path

import psutil
import pytest

from abob_core import AbobError, SystemContext
from abob_storage import scratch
from abob_storage.store import ChunkStore, StoreOptions
from abob_storage.workloads import KIB, MIB, READS, WRITES, Workload
from harness import (
    abob,
    abob_error,
    abob_json,
    eventually,
    require,
    require_root,
    rounds_in,
    running,
    steps_in,
)


@pytest.fixture
def disk():
    """An empty folder on a real disk, which the usual one for tests need not be."""
    with tempfile.TemporaryDirectory(dir=scratch.choose_folder(None, 64 * MIB)) as folder:
        yield Path(folder)


def store(path, **options):
    return ChunkStore(SystemContext(options=StoreOptions(path=path, size_mb=16, **options)))


def job(path, *more):
    return [
        "tune",
        "--adapter",
        "storage",
        "--algo",
        "tsallis",
        "--path",
        path,
        "--size-mb",
        32,
        *more,
    ]


def test_a_run_finds_the_right_region_and_touches_no_other_file(disk):
    (disk / "mine").write_text("precious")
    result = abob_json(
        *job(
            disk,
            "--workload",
            "read-4k",
            "--steps",
            60,
            "--window",
            "20ms",
            "--knob",
            "chunk_kb=4,16,4096",
        )
    )
    assert result["baseline"] == {"chunk_kb": 64}
    assert result["best"]["chunk_kb"] <= 16
    assert result["gain"]["low"] <= result["gain"]["ratio"] <= result["gain"]["high"]
    units = {"throughput": "MB/s", "iops": "IO/s", "p50_ms": "ms", "p99_ms": "ms"}
    assert list(result["units"].items()) == [*units.items(), ("object_kb", "KiB")]
    assert [(path.name, path.read_text()) for path in disk.iterdir()] == [("mine", "precious")]


def test_by_default_it_has_64_arms_and_30_seconds_and_kill_9_leaves_no_file(disk, tmp_path):
    from abob_core import RunLog

    with running(*job(disk, "--run-dir", tmp_path)) as process:
        eventually(lambda: steps_in(tmp_path))
        os.killpg(process.pid, signal.SIGKILL)
    assert not list(disk.iterdir())
    with RunLog(tmp_path) as log:
        assert (len(log.space), log.job["duration"]) == (64, 30)
        assert log.baseline == {"chunk_kb": 64, "inflight": 1}


def test_reads_reach_the_disk_and_write_nothing(disk):
    require(hasattr(os, "O_DIRECT"), "needs Linux")
    with scratch.create(disk, 8 * MIB) as file:
        assert fcntl.fcntl(file, fcntl.F_GETFL) & os.O_DIRECT
        assert os.fstat(file.fileno()).st_blocks * 512 >= 8 * MIB
    with store(disk, workload="cycle", phase=1) as chunks:
        chunks.prepare()
        before = psutil.Process().io_counters()
        for _ in READS:
            chunks.measure(0.01)
        after = psutil.Process().io_counters()
    assert after.read_bytes - before.read_bytes >= 6 * 64 * KIB
    assert after.write_bytes == before.write_bytes


@pytest.mark.parametrize("workload", list(WRITES))
def test_a_write_workload_writes(workload, disk):
    require(hasattr(os, "O_DIRECT"), "needs Linux")
    with store(disk, workload=workload) as chunks:
        chunks.prepare()
        before = psutil.Process().io_counters().write_bytes
        chunks.measure(0.01)
    assert psutil.Process().io_counters().write_bytes >= before + 64 * KIB


def test_the_best_chunk_follows_the_workload(disk):
    def throughput(workload, chunk_kb):
        with store(disk, workload=workload) as chunks:
            chunks.apply({"chunk_kb": chunk_kb, "inflight": 2})
            return statistics.median(chunks.measure(0.03)["throughput"] for _ in range(7))

    assert throughput("read-4k", 4) > throughput("read-4k", 4096)
    assert throughput("scan", 4) < throughput("scan", 4096)


def test_the_cycle_switches_among_six_workloads_and_only_useful_bytes_count(disk):
    with store(disk, workload="cycle", phase=2) as chunks:
        chunks.apply({"chunk_kb": 4096, "inflight": 4})
        readings = [chunks.measure(0) for _ in range(16)]
    useful = [round(each["throughput"] * 1e6 / each["iops"] / KIB) for each in readings]
    assert useful[2:12] == [4, 4, 4096, 4096, 16, 16, 1024, 1024, 64, 64]
    assert useful[14:] == [4, 4]
    assert all(0 < each["p50_ms"] <= each["p99_ms"] for each in readings)


def test_a_run_tells_the_six_workloads_apart_by_their_objects_whatever_the_knobs(disk):
    cycle = "--workload", "cycle", "--phase", 15, "--window", "1ms", "--confirm", 0
    result = abob_json(*job(disk, *cycle, "--steps", 120))
    sizes = [workload["signals"]["object_kb"] for workload in result["workloads"]]
    assert sizes == pytest.approx([134.4, 4, 8192, 16, 1024, 64])
    rounds = rounds_in(result["run_dir"])
    assert [r.metrics["object_kb"] for r in rounds] == [sizes[n // 15 % 6] for n in range(120)]
    assert [r.workload for r in rounds[90:]] == [0] * 15 + [1] * 15
    assert abob_json(*job(disk, *cycle, "--steps", 20, "--context", "none"))["workloads"] == []


def test_an_object_is_served_in_whole_aligned_chunks():
    requests = Workload((128 * KIB,)).chunks(48 * KIB, MIB, random.Random(0))
    first = list(itertools.islice(requests, 1000))
    assert all(offset % (48 * KIB) == 0 and 0 < useful <= 48 * KIB for offset, useful in first)
    assert 128 * KIB in itertools.accumulate(useful for _, useful in first)


def test_every_workload_can_be_named():
    names = typing.get_args(typing.get_type_hints(StoreOptions)["workload"])
    assert set(names) == {*READS, *WRITES, "cycle"}


def test_a_full_missing_or_read_only_folder_is_refused_at_once(small_disk, state_dir):
    assert "too full" in abob_error(*job(small_disk))
    assert "does not exist" in abob_error(*job(small_disk / "none"))
    subprocess.run(["mount", "-o", "remount,ro", small_disk], check=True)
    assert "read-only" in abob_error(*job(small_disk))
    assert not list(state_dir.iterdir())


def test_a_disk_that_fills_up_meanwhile_is_a_clear_error(small_disk):
    with pytest.raises(AbobError, match="cannot write the scratch file"):
        scratch.create(small_disk, 8 * MIB)


def test_the_default_folder_is_never_in_memory():
    require_root("unshare")
    script = 'mount -t tmpfs tmpfs /var/tmp && exec "$@"'
    hidden = ["unshare", "--mount", "sh", "-c", script, "sh"]
    dry = ("tune", "--adapter", "storage", "--size-mb", 8, "--dry-run")
    assert "in memory" in abob(*dry, "--path", "/var/tmp", prefix=hidden).stderr
    assert abob(*dry, prefix=hidden).stderr == ""
