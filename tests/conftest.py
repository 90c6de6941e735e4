import os
import signal
import subprocess
import uuid

import pytest
from hypothesis import settings

from abob_core import load_registry
from harness import OPTIONAL, require, require_root

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_configure():
    """Let the processes that tests start receive the signals that pytest was told to ignore.

    nohup ignores SIGHUP, and a shell ignores SIGINT and SIGQUIT for a background job. A new
    program inherits an ignored signal, but not a handler, so a handler that does nothing takes
    the place of each.
    """
    for number in (signal.SIGHUP, signal.SIGINT, signal.SIGQUIT):
        if signal.getsignal(number) == signal.SIG_IGN:
            signal.signal(number, lambda *_: None)


def _forbid_skip(report):
    if (
        os.environ.get("ABOB_FORBID_SKIPS")
        and report.skipped
        and OPTIONAL not in str(report.longrepr)
    ):
        report.outcome = "failed"
        report.longrepr = f"ABOB_FORBID_SKIPS is set, and this was skipped: {report.longrepr}"
    return report


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return _forbid_skip((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _forbid_skip((yield))


@pytest.fixture(autouse=True, scope="session")
def _environment(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("ABOB_STATE_DIR", str(tmp_path_factory.mktemp("state")))
        patch.delenv("ABOB_DEBUG", raising=False)
        # The tests start abob hundreds of times, and these halve what a start costs.
        patch.delenv("PYTHONDONTWRITEBYTECODE", raising=False)
        patch.setenv("OMP_NUM_THREADS", "1")
        yield


@pytest.fixture(autouse=True)
def state_dir(tmp_path_factory, monkeypatch):
    """Each test has its own journals and unnamed runs."""
    folder = tmp_path_factory.mktemp("state")
    monkeypatch.setenv("ABOB_STATE_DIR", str(folder))
    return folder


@pytest.fixture(scope="session")
def registry():
    return load_registry()


@pytest.fixture
def small_disk(tmp_path):
    """A file system of 2 MiB, to fill up."""
    require_root("mount")
    folder = tmp_path / f"disk-{uuid.uuid4().hex[:6]}"
    folder.mkdir()
    mounted = subprocess.run(["mount", "-t", "tmpfs", "-o", "size=2m,mode=755", "tmpfs", folder])
    require(mounted.returncode == 0, "cannot mount a tmpfs here")
    yield folder
    subprocess.run(["umount", "--lazy", folder], check=True)
