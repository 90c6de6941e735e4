import codecs
import contextlib
import json
import math
import subprocess
import sys

import psutil
import pytest

from abob_core import AbobError, NoMeasurement, SystemContext
from abob_core.testing import RewardSourceSuite
from abob_storage.fio import Fio, FioOptions
from abob_storage.fio_job import FioJob
from abob_storage.fio_report import read_report
from harness import eventually, require_programs, shared_data

JOB = """\
; Lesevorgänge
[global]
size=1m
bs=8k
runtime=1h

[reads]
filename=it's $data
rw=randread
iodepth=4
"""


@pytest.fixture
def fio(tmp_path):
    require_programs("fio")

    def build(content, **options):
        path = tmp_path / "my job.fio"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return Fio(SystemContext(options=FioOptions(path, **options), directory=tmp_path))

    return build


def stats(iops, runtime=1000, p99_ns=1e6):
    latency = {"percentile": {"50.000000": p99_ns / 2, "99.000000": p99_ns}}
    rates = {"bw": iops, "bw_bytes": iops * 1000, "iops": iops}
    return {"io_bytes": iops * runtime, "runtime": runtime, "clat_ns": latency, **rates}


def report(*jobs):
    return json.dumps({"jobs": [{"jobname": "j", "groupid": 0, **job} for job in jobs]}, indent=2)


class TestFio(RewardSourceSuite):
    name = "fio"

    @pytest.fixture
    def options(self, tmp_path):
        require_programs("fio")
        (tmp_path / "job.fio").write_text("[nothing]\nioengine=null\nsize=1m\n")
        return {"fio_job": tmp_path / "job.fio"}


def test_a_job_saved_on_windows_runs_for_the_window_despite_fios_notes(fio, tmp_path):
    source = fio(codecs.BOM_UTF8 + JOB.replace("\n", "\r\n").encode(), fio_timeout=120)
    source.prepare()
    assert [file.name for file in tmp_path.iterdir()] == ["my job.fio"]
    metrics = source.measure(0.05)
    assert list(metrics) == [metric.name for metric in source.metrics()]
    assert metrics["throughput"] * 1e6 == pytest.approx(metrics["iops"] * 8192, rel=0.01)
    assert 0 < metrics["p50_ms"] <= metrics["p99_ms"]
    assert (tmp_path / "it's $data").stat().st_size == 2**20


@pytest.mark.parametrize(
    "saved",
    [
        JOB.encode("utf-8-sig"),
        JOB.encode("utf-16"),
        JOB.encode("utf-16-be"),
        JOB.encode("utf-32"),
        JOB.encode("cp1252"),
        JOB.replace("\n", "\r").encode(),
        JOB.replace("\n", " \r\n\t").encode() + b"\x1a",
        JOB.replace("\n", "\xa0\n").rstrip().encode(),
    ],
)
def test_a_job_file_gives_the_same_job_however_it_was_saved(tmp_path, saved):
    (tmp_path / "clean").write_bytes(JOB.encode())
    (tmp_path / "saved").write_bytes(saved)
    assert FioJob.read(tmp_path / "saved", tmp_path) == FioJob.read(tmp_path / "clean", tmp_path)


def test_an_included_file_is_found_beside_the_job_however_it_was_saved(tmp_path):
    (tmp_path / "shared.fio").write_bytes("bs=8k\r\n".encode("utf-16"))
    (tmp_path / "job.fio").write_text("[a]\ninclude shared.fio ; sizes\nrw=read\n")
    job = FioJob.read(tmp_path / "job.fio", tmp_path / "elsewhere")
    assert job.sections == [["[a]", "bs=8k", "rw=read"]]


def test_a_window_too_short_to_write_is_not_taken_for_no_limit():
    assert "runtime=1ms" in FioJob([["[a]"]]).lasting(0).splitlines()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "defines no fio job"),
        ("[global]\nbs=4k\n", "defines no fio job"),
        ("fio --name=a --rw=read\n", "comes before any"),
        (b"\x7fELF\0\0", "not text"),
        ("[a]\ninclude my job.fio\n", "includes itself"),
        ("[a]\ninclude absent.fio\n", r"cannot read .*absent\.fio"),
        ("[a]\nsizee=1m\n", r"rejects .*sizee=1m.*Did you mean size\?"),
        ("[a]\nsize=1m\nrw=sideways\n", "rejects .*rw=sideways"),
    ],
)
def test_a_bad_job_file_is_refused_with_its_cause(fio, content, message):
    with pytest.raises(AbobError, match=message):
        fio(content).prepare()


def test_a_missing_fio_is_named(fio, monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(AbobError, match="fio is not on the PATH"):
        fio(JOB).prepare()


def test_a_job_that_fails_is_a_missing_measurement(fio):
    with pytest.raises(NoMeasurement, match="you need to specify size"):
        fio("[a]\nfilename=absent\n").measure(0.05)


def test_a_job_that_hangs_is_ended_and_gives_no_measurement(fio):
    with pytest.raises(NoMeasurement, match=r"timed out.*--fio-timeout"):
        fio(f"{JOB}startdelay=600\n", fio_timeout=0.2).measure(0.05)


def test_no_job_outlives_a_tuner_that_is_killed(fio, tmp_path):
    fio(f"{JOB}rate_iops=10\nnumjobs=2\n")
    script = (
        "import pathlib, abob_core, abob_storage.fio as f\n"
        "options = f.FioOptions(pathlib.Path('my job.fio'))\n"
        "f.Fio(abob_core.SystemContext(options=options)).measure(600)"
    )

    def at_work():
        with contextlib.suppress(psutil.Error):
            family = psutil.Process(tuner.pid).children(recursive=True)
            opened = [file for p in family for file in p.open_files() if "$data" in file.path]
            # When two jobs race to open one file, fio keeps the loser's first descriptor too.
            return len(opened) >= 2 and family

    def alive(process):
        with contextlib.suppress(psutil.NoSuchProcess):
            return process.status() != psutil.STATUS_ZOMBIE

    with subprocess.Popen([sys.executable, "-c", script], cwd=tmp_path) as tuner:
        try:
            family = eventually(at_work)
        finally:
            tuner.kill()
    try:
        eventually(lambda: not any(map(alive, family)))
    finally:
        for process in filter(alive, family):
            process.kill()


def test_jobs_that_run_together_add_up_and_the_slowest_sets_the_latency():
    first, second = {"read": stats(100), "write": stats(50, p99_ns=4e6)}, {"read": stats(250)}
    expected = {"throughput": 0.4, "iops": 400, "p50_ms": 2, "p99_ms": 4}
    assert read_report(f"note: {{x}}\n{{ warning\n{report(first, second)}\nfio: bye") == expected
    alongside = {**second, "groupid": 1, "job options": {"new_group": ""}}
    assert read_report(report(first, alongside)) == expected


def test_jobs_that_run_in_turn_are_averaged_over_their_times():
    jobs = {"read": stats(100, runtime=3000)}, {"read": stats(500), "groupid": 1}
    assert read_report(report(*jobs))["iops"] == 200


def test_a_mixed_total_is_not_counted_twice():
    job = {"read": stats(100), "write": stats(50), "mixed": stats(150)}
    assert read_report(report(job))["iops"] == 150


def test_latency_that_fio_did_not_measure_is_missing_and_not_zero():
    metrics = read_report(report({"read": {**stats(100), "clat_ns": {"mean": 0}}}))
    assert metrics["iops"] == 100
    assert math.isnan(metrics["p99_ms"])


@pytest.mark.parametrize(
    ("output", "message"),
    [
        ("", "no report"),
        (report({"read": stats(1)})[:-9], "no report"),
        (report({"read": stats(0)}), "no I/O"),
        (report({"read": stats(1), "error": 5}), "Input/output error"),
        (report({"read": {"io_bytes": 1}}), "not as expected"),
    ],
)
def test_a_report_without_a_result_is_a_missing_measurement(output, message):
    with pytest.raises(NoMeasurement, match=message):
        read_report(output)


def test_a_report_of_fio_2_is_read_in_its_own_units():
    metrics = read_report(shared_data("samples/fio-parser-sample-result.json").read_text())
    # Five jobs in turn. Their sizes are in KiB, and their latencies in microseconds.
    moved, seconds = (2 * 361984 + 3 * 36244) * 1024, 5.314 + 2.788 + 5.625 + 28.540 + 28.045
    assert metrics["throughput"] == pytest.approx(moved / seconds / 1e6, rel=0.001)
    assert metrics["p99_ms"] == 823.296
