"""A sound run is read wherever it lies, and is never called damaged."""

import contextlib
import errno
import os
import shutil
import sqlite3
import subprocess

import pytest

from abob_core import AbobError, RunLog
from abob_core.runlog import opening
from abob_core.runlog.schema import reading
from harness import ROOT, abob_error, abob_json, require_programs, rounds_in

# Root heeds a file's mode only without these capabilities.
ORDINARY = ["setpriv", "--bounding-set=-dac_override,-dac_read_search"] * (os.geteuid() == 0)
ROUNDS, STEPS = 85, 60


@pytest.fixture
def run(tmp_path):
    return shutil.copytree(ROOT / "tests/fixtures/run-1", tmp_path / "run")


@pytest.fixture
def killed(run, tmp_path):
    """A copy of a run, all of whose rounds are in its WAL alone."""
    with contextlib.closing(sqlite3.connect(run / "run.db", isolation_level=None)) as writer:
        writer.executescript(
            "CREATE TEMP TABLE kept AS SELECT * FROM rounds; DELETE FROM rounds;"
            "PRAGMA wal_checkpoint(TRUNCATE); INSERT INTO rounds SELECT * FROM kept"
        )
        return shutil.copytree(run, tmp_path / "killed", ignore=shutil.ignore_patterns("*-shm"))


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_a_copy_on_a_read_only_disk_is_read_with_its_wal(killed, run, small_disk):
    copy = shutil.copytree(killed, small_disk / "run")
    bare = shutil.copytree(killed, small_disk / "bare", ignore=shutil.ignore_patterns("*-wal"))
    subprocess.run(["mount", "-o", "remount,ro", small_disk], check=True)
    assert rounds_in(bare) == []
    assert len(rounds_in(copy)) == ROUNDS
    assert rounds_in(copy) == rounds_in(run)


@pytest.mark.parametrize("source", ["killed", "run"])
def test_a_run_on_a_full_disk_is_read_whole(source, request, small_disk):
    copy = shutil.copytree(request.getfixturevalue(source), small_disk / "run")
    with pytest.raises(OSError, match=os.strerror(errno.ENOSPC)):
        (small_disk / "filler").write_bytes(bytes(2**22))
    before = contents(copy)
    assert len(rounds_in(copy)) == ROUNDS
    assert before.items() <= contents(copy).items()


@pytest.mark.parametrize("source", ["killed", "run"])
def test_a_folder_that_may_not_be_written_is_read_whole_and_left_as_it_is(source, request):
    require_programs(*ORDINARY[:1])
    folder = request.getfixturevalue(source)
    before = contents(folder)
    folder.chmod(0o555)
    assert abob_json("best", folder, prefix=ORDINARY)["steps"] == STEPS
    assert contents(folder) == before


def test_a_wal_that_may_not_be_read_is_named_and_not_skipped(killed):
    require_programs(*ORDINARY[:1])
    (killed / "run.db-wal").chmod(0)
    assert abob_error("best", killed, prefix=ORDINARY).endswith("run.db-wal: permission denied")


def test_a_locked_run_is_called_locked(run, monkeypatch):
    monkeypatch.setattr(opening, "_LOCK_WAIT", 0.01)
    with contextlib.closing(sqlite3.connect(run / "run.db")) as other:
        other.executescript("PRAGMA locking_mode = EXCLUSIVE; BEGIN EXCLUSIVE")
        with pytest.raises(AbobError, match=r"^cannot read .* another program has it locked"):
            RunLog(run)
    assert len(rounds_in(run)) == ROUNDS


def test_a_read_that_fails_is_not_called_damage(tmp_path):
    # Nothing is mapped at address 0, so the kernel answers a read there with EIO.
    (tmp_path / "run.db").symlink_to("/proc/self/mem")
    with pytest.raises(AbobError, match=r"^cannot read .*(Input/output|I/O) error"):
        RunLog(tmp_path)


def test_running_out_of_room_is_not_called_damage(tmp_path):
    with contextlib.closing(sqlite3.connect(":memory:")) as small:
        small.execute("PRAGMA max_page_count = 1")
        with pytest.raises(AbobError, match=r"^cannot read .* is full"), reading(tmp_path):
            small.execute("CREATE TABLE sorted (n)")


@pytest.mark.parametrize("query", ["SELEC 1", "SELECT valeu FROM rounds", "SELECT * FROM round"])
def test_a_faulty_query_is_not_blamed_on_the_run(run, query):
    with RunLog(run) as log, pytest.raises(AbobError, match=r"^cannot query the run"):
        next(log.query(query))


def test_a_closed_log_is_not_called_damaged(run):
    with RunLog(run) as log:
        pass
    with pytest.raises(AbobError, match=r"^cannot query .* closed"):
        log.events()
