"""Nothing that a set command started may write a trial's value after the restore."""

import contextlib
import os
import signal

import psutil
import pytest

from abob_core import restore
from harness import abob, eventually, require_programs, running
from knobfiles import kill_with_watchdog

# The first trial's command starts a daemon and finishes. The second's hangs, with a stray writer.
SET = """
if [ "$n" = 0 ]; then
    [ -s stray ] && grep -s '^State:.[^Z]' /proc/$(cat stray)/status >> raced
elif [ ! -e daemon ]; then
    setsid sleep 600 > /dev/null 2>&1 &
    echo $! > daemon
elif [ ! -e stray ]; then
    env -i setsid --fork sh -c 'echo $$ > stray; sleep 600; echo n=9 > conf' > /dev/null 2>&1
    sleep 600
fi
echo "n=$n" > conf
"""


def job(folder):
    return [
        "tune", "--adapter=command", "--knob=n=1..9", "--get-cmd=cat conf", "--set-cmd", SET,
        "--reward-cmd=echo 1", "--algo=tsallis", "--partitioner=grid", "--seed=0",
        "--run-dir", folder / "run",
    ]  # fmt: skip


def named_in(file):
    return psutil.Process(int(eventually(lambda: file.exists() and file.read_text())))


@pytest.fixture
def tuner(tmp_path):
    """A tuner in the middle of a set command."""
    require_programs("setsid")
    (tmp_path / "conf").write_text("n=0\n")
    with running(*job(tmp_path), cwd=tmp_path) as process:
        started = [named_in(tmp_path / name) for name in ("daemon", "stray")]
        try:
            yield process
        finally:
            for leader in started:
                if leader.is_running():
                    with contextlib.suppress(ProcessLookupError):
                        os.killpg(leader.pid, signal.SIGKILL)


def assert_restored_in_peace(folder):
    assert (folder / "conf").read_text() == "n=0\n"
    assert (folder / "raced").read_text() == ""
    assert named_in(folder / "daemon").status() != psutil.STATUS_ZOMBIE


def kill_sentinel(tuner):
    """Otherwise it would end the command too, and hide whether the restore sees to that."""
    (sentinel,) = (c for c in psutil.Process(tuner.pid).children() if "trap" in c.cmdline()[2])
    sentinel.kill()


def test_an_interrupted_tuner_ends_the_command_before_it_restores(tuner, tmp_path):
    tuner.send_signal(signal.SIGTERM)
    tuner.send_signal(signal.SIGHUP)
    tuner.communicate(timeout=120)
    assert_restored_in_peace(tmp_path)


def test_the_watchdog_ends_the_command_before_it_restores(tuner, tmp_path):
    kill_sentinel(tuner)
    tuner.kill()
    assert "watchdog restored" in tuner.communicate(timeout=120)[1]
    assert_restored_in_peace(tmp_path)


def test_abob_restore_ends_the_command_before_it_restores(tuner, tmp_path):
    kill_sentinel(tuner)
    kill_with_watchdog(tuner)
    assert named_in(tmp_path / "stray").status() != psutil.STATUS_ZOMBIE
    abob("restore")
    assert_restored_in_peace(tmp_path)


def test_the_journal_stays_while_a_process_cannot_be_ended(tuner, tmp_path, monkeypatch):
    def refuse(process):
        raise psutil.AccessDenied(process.pid)

    kill_sentinel(tuner)
    kill_with_watchdog(tuner)
    with monkeypatch.context() as patch:
        patch.setattr(psutil.Process, "kill", refuse)
        patch.setattr("abob_core.plugin.offspring._PATIENCE", 0.1)
        (result,) = restore()
    assert "cannot be ended" in result.failed["n"]
    assert (tmp_path / "conf").read_text() == "n=0\n"
    assert restore()[0].restored == {"n": 0}
