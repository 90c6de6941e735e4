import subprocess
import sys

import psutil
import pytest

from abob_core import AbobError, run_command
from harness import eventually


def gone(pid_file):
    pid = int(eventually(lambda: pid_file.exists() and pid_file.read_text()))
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_values_in_the_environment_stay_text(tmp_path):
    done = run_command('printf %s "$V"', timeout=60, directory=tmp_path, env={"V": "$(touch x); '"})
    assert (done.stdout, done.failure) == ("$(touch x); '", None)
    assert not list(tmp_path.iterdir())


def test_a_failure_gives_the_status_and_the_last_words():
    assert run_command("echo oh >&2; exit 3", timeout=60).failure == "exited with status 3: oh"


def test_a_missing_program_is_a_clear_error():
    with pytest.raises(AbobError, match="cannot start"):
        run_command(["/no/such/program"], timeout=60)


def test_a_time_out_ends_the_whole_group(tmp_path):
    done = run_command("sleep 600 & echo $! > pid; wait", timeout=2, directory=tmp_path)
    assert done.failure == "timed out after 2 s"
    eventually(lambda: gone(tmp_path / "pid"))


def test_output_is_capped():
    assert run_command("yes", timeout=600).failure == "printed more than 16 MiB"


def test_a_daemon_that_the_command_started_lives_on_and_is_not_waited_for():
    daemon = psutil.Process(int(run_command("sleep 600 & echo $!", timeout=60).stdout))
    assert daemon.status() != psutil.STATUS_ZOMBIE
    daemon.kill()


def test_a_command_dies_with_a_killed_tuner(tmp_path):
    script = (
        "import abob_core; abob_core.run_command('sleep 600 & echo $! > pid; wait', timeout=600)"
    )
    with subprocess.Popen([sys.executable, "-c", script], cwd=tmp_path) as tuner:
        assert not gone(tmp_path / "pid")
        tuner.kill()
    eventually(lambda: gone(tmp_path / "pid"))
