"""Fresh environments outside the checkout, used as a new user would. Run with `-m install`."""

import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from abob_core import read_result
from adapters.postgres.cluster import Service, new_cluster
from harness import ROOT, require, require_root, rounds_in
from namespaces import network_namespace

pytestmark = pytest.mark.install
SYSTEM_PYTHON = "/usr/bin/python3"
"""Unlike one in root's home, any user can run it."""
MAIN_JOB = ("tune", "--adapter", "storage", "--algo", "tsallis")
STRICT_ABOB = """
import os, sys, warnings
if os.path.basename(sys.argv[0]) == "abob":
    warnings.simplefilter("error", DeprecationWarning)
    os.environ["PYTHONWARNINGS"] = "error::DeprecationWarning"
"""
"""A `sitecustomize` that makes deprecations errors in abob and its children, but not in pip."""


class Environment:
    def __init__(self, folder, *requirements):
        self.folder, self.bin = folder, folder / "venv/bin"
        recent = [SYSTEM_PYTHON, "-c", "import tomllib"]
        usable = os.path.exists(SYSTEM_PYTHON) and subprocess.run(recent).returncode == 0
        self.for_anyone = usable
        python = SYSTEM_PYTHON if usable else sys.executable
        subprocess.run([python, "-m", "venv", "--without-pip", folder / "venv"], check=True)
        self.install(*requirements)
        (self.bin / "pip").write_text(
            f'#!/bin/sh\nexec {sys.executable} -m pip --python {self.bin}/python "$@"'
        )
        (self.bin / "pip").chmod(0o755)

    def install(self, *requirements):
        pip = [sys.executable, "-m", "pip", "--python", self.bin / "python"]
        self.run(*pip, "install", "-q", "--no-compile", *requirements)

    def run(self, *command, **popen):
        popen = {"cwd": self.folder, **popen}
        done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **popen)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    def shell(self, script):
        """Run commands as a user would who has activated the environment."""
        path = f"{self.bin}:{os.environ['PATH']}"
        return self.run("sh", "-ec", script, env={**os.environ, "PATH": path})

    def abob(self, *args, **popen):
        return json.loads(self.run(self.bin / "abob", *args, "--json", **popen))


@pytest.fixture(scope="module")
def outside():
    with tempfile.TemporaryDirectory() as folder:
        os.chmod(folder, 0o755)
        yield Path(folder)


def fresh(outside, name, *requirements):
    (outside / name).mkdir()
    return Environment(outside / name, *requirements)


@pytest.fixture(scope="module")
def wheel(outside):
    build = [sys.executable, "-m", "pip", "wheel", "-q", "--no-deps", "-w", outside, ROOT]
    subprocess.run(build, check=True)
    return fresh(outside, "wheel", *outside.glob("*.whl"))


def test_from_a_wheel_a_user_without_root_or_a_home_confirms_a_gain(wheel):
    require_root()
    require(wheel.for_anyone, f"needs Python 3.11 as {SYSTEM_PYTHON}")
    nobody = {"user": 65534, "group": 65534, "extra_groups": [], "env": {"HOME": "/nonexistent"}}
    result = wheel.abob(*MAIN_JOB, **nobody)
    shutil.rmtree(result["run_dir"])
    assert result["gain"]["verdict"] == "better"
    assert wheel.abob("plugins")["failures"] == {}


@pytest.fixture(scope="module")
def extras(wheel, outside):
    (built,) = outside.glob("*.whl")
    wheel.install(f"{built}[postgres,ray]")
    return wheel


def test_from_a_wheel_with_its_extra_postgres_is_tuned_with_no_knob(extras):
    with new_cluster(Service) as server:
        server.start()
        server.sql("CREATE EXTENSION pg_stat_statements")
        with server.pgbench():
            job = "tune", "--adapter", "postgres", "--dsn", server.dsn, "--window", "0.3s"
            result = extras.abob(*job, "--steps", 12, "--confirm", 2)
        assert result["best_metrics"]["latency_ms"] > 0
        assert (len(result["best"]), server.override_lines()) == (12, [])


def test_from_a_wheel_with_its_extra_a_fleet_runs_on_ray(extras):
    job = "fleet", "--local", 2, *MAIN_JOB[1:], "--size-mb", 8, "--steps", 20, "--json"
    with network_namespace() as namespace:
        result = json.loads(extras.run(*namespace.prefix, extras.bin / "abob", *job))
    assert len({past.host for past in rounds_in(result["run_dir"])}) == 2
    assert (result["steps"], result["finished"]) == (20, True)


def test_from_a_git_url_the_main_job_runs(outside):
    require((ROOT / ".git").exists(), "needs a git checkout")
    assert fresh(outside, "git", f"git+file://{ROOT}").abob(*MAIN_JOB, "--steps", 20)["best"]


def test_a_slim_install_has_just_its_parts_and_runs_the_main_job(outside):
    parts = ["abob_core", "plugins/tsallis", "plugins/kmeans", "adapters/storage"]
    slim = fresh(outside, "slim", *(ROOT / part for part in parts))
    providers = {row["provider"].split()[0] for row in slim.abob("plugins")["plugins"]}
    assert providers == {"abob_tsallis", "abob_kmeans", "abob_storage"}
    assert slim.abob("tune", "--adapter", "storage", "--steps", 20)["algo"] == "tsallis"
    assert not (slim.bin / "pytest").exists()
    slim.install(f"{ROOT / 'abob_core'}[testing]")
    slim.run(slim.bin / "python", "-c", "import abob_core.testing")


@pytest.fixture
def no_pytest(wheel):
    """Remove the pytest that an earlier test may have installed beside the wheel."""
    wheel.shell("pip uninstall -qy pytest")


@pytest.mark.parametrize("kind", ["adapter", "bandit", "partitioner", "reward"])
@pytest.mark.usefixtures("no_pytest")
def test_a_new_plugin_installs_passes_its_tests_and_tunes(kind, wheel):
    name = f"my-{kind}"
    advice = wheel.run(wheel.bin / "abob", "new-plugin", name, "--kind", kind)
    *steps, tune = (line.strip() for line in advice.splitlines()[1:])
    assert "\n".join([*steps[1:], tune]) in (wheel.folder / name / "README.md").read_text()
    assert " passed" in wheel.shell("\n".join(steps))
    assert (wheel.bin / "pytest").exists()
    assert name in {row["name"] for row in wheel.abob("plugins")["plugins"]}
    assert wheel.abob(*tune.split()[1:], "--steps", 20)["best"]


@pytest.mark.usefixtures("no_pytest")
def test_the_tutorial_works_as_written(wheel):
    tutorial = (ROOT / "docs/tutorial.md").read_text()
    (source,) = re.findall(r"```python\n(import sqlite3.*?)```", tutorial, re.S)
    begin, end = re.findall(r"```sh\n(.*?)```", tutorial, re.S)
    wheel.shell(begin)
    (wheel.folder / "sqlite/src/abob_sqlite/__init__.py").write_text(source)
    assert "scans_per_s" in wheel.shell(end)
    (classes,) = re.findall(r"```python\n(class Test.*?)```", tutorial, re.S)
    tests = wheel.folder / "sqlite/tests/test_abob_sqlite.py"
    tests.write_text(tests.read_text().partition("class Test")[0] + classes)
    assert " passed" in wheel.run(wheel.bin / "pytest", "sqlite")


@pytest.fixture
def newest_python(tmp_path):
    """Run a command in a copy of the checkout, with the newest Python as `python3`."""
    python = os.environ.get("ABOB_NEWEST_PYTHON")
    require(python, "needs Python 3.15 or later, named in ABOB_NEWEST_PYTHON")
    checkout, first = tmp_path / "checkout", tmp_path / "first-on-path"
    shutil.copytree(ROOT, checkout, ignore=shutil.ignore_patterns(".*", "__pycache__"))
    first.mkdir()
    (first / "python3").symlink_to(python)
    (first / "sitecustomize.py").write_text(STRICT_ABOB)
    env = {**os.environ, "PATH": f"{first}:{os.environ['PATH']}", "PYTHONPATH": str(first)}

    def run(command):
        shell = ["sh", "-c", command]
        return subprocess.run(shell, cwd=checkout, env=env, capture_output=True, text=True)

    return run


@pytest.mark.alone
def test_on_the_newest_python_the_readme_confirms_a_gain_with_no_deprecation(
    newest_python, tmp_path
):
    command = re.search(r"```sh\n(.*?)```", (ROOT / "README.md").read_text(), re.S)[1]
    done = newest_python(command)
    assert done.returncode == 0, done.stdout + done.stderr
    run_dir = re.search(r"^Run folder: (.*)", done.stdout, re.M)[1]
    assert read_result(run_dir).gain.verdict == "better", done.stdout
    version = ".venv/bin/python -c 'import sys; sys.exit(sys.version_info < (3, 15))'"
    assert newest_python(version).returncode == 0, "ABOB_NEWEST_PYTHON is older than 3.15"
    # abob outlives an error in a thread or a child, and in a plugin that is being loaded.
    assert "DeprecationWarning" not in done.stderr
    assert json.loads(newest_python(".venv/bin/abob plugins --json").stdout)["failures"] == {}

    # All of that shows nothing unless a deprecation does stop abob.
    (module,) = tmp_path.glob("checkout/.venv/lib/*/site-packages/abob_core/__init__.py")
    module.write_text(module.read_text() + "import warnings; warnings.warn('', DeprecationWarning)")
    stopped = newest_python(".venv/bin/abob --help")
    assert (stopped.returncode, "DeprecationWarning" in stopped.stderr) == (1, True)
