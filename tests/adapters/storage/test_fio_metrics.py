"""The metrics against what real fio was made to do."""

import json
import math

import pytest

from abob_core import SystemContext, run_command
from abob_storage.fio import Fio, FioOptions
from abob_storage.fio_job import FioJob
from abob_storage.fio_report import read_report
from abob_storage.fio_schedule import Turn, counted_time, milliseconds
from harness import require_programs


@pytest.fixture
def run(tmp_path):
    """Runs a job, given as words, and returns the metrics beside fio's own report."""
    require_programs("fio")

    def measure(words, window=0.1):
        (tmp_path / "job").write_text(f"[global] size=1m {words}".replace(" ", "\n"))
        (tmp_path / "job").write_text(FioJob.read(tmp_path / "job", tmp_path).lasting(window))
        done = run_command("fio --output-format=json job", timeout=600, directory=tmp_path)
        assert done.failure is None
        return read_report(done.stdout), json.loads(done.stdout[done.stdout.index("{") :])["jobs"]

    return measure


@pytest.mark.parametrize(
    "more", ["", "disable_lat=1", "lat_percentiles=0 numjobs=2 group_reporting"]
)
def test_latency_runs_from_submission(run, more):
    metrics, (job,) = run(f"[a] ioengine=null iodepth=64 iodepth_batch_submit=64 {more}")
    total, completion = (job["read"][k]["percentile"]["50.000000"] for k in ("lat_ns", "clat_ns"))
    assert metrics["p50_ms"] == total / 1e6 > completion / 1e6


@pytest.mark.parametrize(
    "sync", ["fsync=1", "fdatasync=1 unified_rw_reporting=1", "sync_file_range=write:1"]
)
def test_latency_covers_the_syncs(run, sync):
    metrics, (job,) = run(f"[log] rw=write {sync}", window=0.3)
    medians = [job[kind]["lat_ns"]["percentile"]["50.000000"] for kind in ("write", "sync")]
    assert metrics["p50_ms"] == max(medians) / 1e6


@pytest.mark.parametrize(
    ("words", "stages"),
    [
        ("[a] [b]", ["ab"]),
        ("[a] [b] new_group", ["ab"]),
        ("new_group [a] [b] stonewall=0", ["ab"]),
        ("[a] [b] wait_for_previous new_group numjobs=2", ["a", "b"]),
        ("stonewall [a] [b]", ["a", "b"]),
        ("group_reporting [a] numjobs=2 [b] wait_for=a [c] wait_for=a", ["a", "bc"]),
        ("group_reporting [a] [global] startdelay=${DELAY} [b] [c]", ["a", "bc"]),
        ("[a] [b] startdelay=900ms-60s numjobs=2", ["a", "b"]),
        ("group_reporting [a] [b] ramp_time=900ms", ["a", "b"]),
    ],
)
def test_the_rate_is_the_work_over_the_time_in_which_jobs_ran(run, monkeypatch, words, stages):
    monkeypatch.setenv("DELAY", "900ms")
    metrics, jobs = run(f"ioengine=null thinktime=1ms {words}")
    runtimes = [[j["read"]["runtime"] for j in jobs if j["jobname"] in stage] for stage in stages]
    work = sum(job["read"]["iops"] * job["read"]["runtime"] for job in jobs)
    assert metrics["iops"] == pytest.approx(work / sum(map(max, runtimes)))


def test_a_job_that_is_left_out_of_the_report_is_not_counted(run):
    metrics, jobs = run("ioengine=null [load] stats=0 [a] thinktime=1ms")
    assert metrics["iops"] == pytest.approx(jobs[0]["read"]["iops"])


def test_a_job_that_was_ended_in_its_ramp_counts_from_its_start_and_has_no_latency(run):
    metrics, jobs = run("ioengine=null thinktime=1ms exitall [a] [b] ramp_time=10m", window=0.3)
    reads = [job["read"] for job in jobs]
    work = sum(read["iops"] * read["runtime"] for read in reads)
    assert metrics["iops"] == pytest.approx(work / max(read["runtime"] for read in reads))
    assert math.isnan(metrics["p99_ms"])


def turn(name, stonewall=False, wait_for=None, delay=0, ramp=0):
    return Turn(name, stonewall, wait_for, delay, ramp, runtime=100)


@pytest.mark.parametrize(
    ("turns", "expected"),
    [
        ([turn("a"), turn("b", delay=30)], 130),
        ([turn("a", ramp=50), turn("b", delay=50)], 100),
        ([turn("a"), turn("b", wait_for="a"), turn("c", wait_for="b"), turn("d")], 300),
        ([turn("a"), turn("b", wait_for="a"), turn("c", stonewall=True)], 300),
        ([turn("a"), turn("b", stonewall=True), turn("c", delay=100)], 200),
        ([turn("a"), turn("b", stonewall=True, delay=500), turn("c")], 200),
        ([turn("a"), turn("b", wait_for="unreported")], 200),
    ],
)
def test_jobs_are_placed_in_time_by_fios_rules(turns, expected):
    assert counted_time(turns) == expected


def test_times_are_read_in_fios_units():
    texts = "2", " 2s", "2m", "2MS", "2msec", "2000usec", "1h", "(1+1)"
    assert list(map(milliseconds, texts)) == [2e3, 2e3, 12e4, 2, 2, 2, 36e5, None]


@pytest.mark.parametrize(
    ("words", "warning"),
    [
        ("ramp_time=1 [a] fsync=1 pre_read=1 [b] stonewall startdelay=5", None),
        ("[a] [b] startdelay=5", "differ in startdelay"),
        ("[a] ramp_time=1 [b]", "differ in ramp_time"),
        ("[a] exec_prerun=true [b]", "how long exec_prerun"),
        ("[a] numjobs=2 pre_read=1", "how long pre_read"),
        ("[a] end_fsync=1", "syncs of end_fsync"),
        ("[a] fdatasync=1 disable_clat=1", "syncs of fdatasync"),
    ],
)
def test_what_blurs_a_metric_is_warned_of(tmp_path, caplog, words, warning):
    require_programs("fio")
    (tmp_path / "job").write_text(f"[global] size=1m {words}".replace(" ", "\n"))
    Fio(SystemContext(options=FioOptions(tmp_path / "job"), directory=tmp_path)).prepare()
    assert [warning in message for message in caplog.messages] == [True] * bool(warning)
