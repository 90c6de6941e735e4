"""A PostgreSQL cluster of the tests' own, which listens on a Unix socket in its folder alone.

ABOB_TEST_INITDB names the `initdb` of another version to test against.
"""

import contextlib
import os
import pwd
import shutil
import signal
import subprocess
import tempfile
from pathlib import Path

import pytest

from abob_core import SystemContext
from harness import eventually, require


class Cluster:
    def __init__(self, programs, folder):
        self.programs, self.folder = programs, folder
        self.data = folder / "data"
        self.overrides = self.data / "postgresql.auto.conf"
        self.dsn = f"host={folder} port=5432 user=admin dbname=postgres"
        self.process = None
        self._owner = {"cwd": folder}
        if os.geteuid() == 0:
            nobody = pwd.getpwnam("nobody")
            os.chown(folder, nobody.pw_uid, nobody.pw_gid)
            self._owner |= {"user": nobody.pw_uid, "group": nobody.pw_gid, "extra_groups": []}

    def create(self):
        initdb = [self.programs / "initdb", "-D", self.data, "-U", "admin", "-A", "trust"]
        subprocess.run([*initdb, "--no-sync", "--no-locale"], check=True, **self._owner)
        (self.data / "pg_hba.conf").write_text(
            "local all admin trust\nlocal all all scram-sha-256\n"
        )

    def start(self):
        command = [self.programs / "postgres", "-D", self.data, "-k", self.folder, "-h", ""]
        command += ["-p", "5432", "-F", "-c", "autovacuum=off", "-c", "cpu_tuple_cost=0.02"]
        with open(self.folder / "log", "a") as log:
            self.process = subprocess.Popen(command, stdout=log, stderr=log, **self._owner)
        ready = [self.programs / "pg_isready", "-q", "-d", self.dsn]
        eventually(lambda: self.process.poll() is not None or not subprocess.run(ready).returncode)
        assert self.process.poll() is None, (self.folder / "log").read_text()

    def stop(self):
        if self.process is not None:
            self.process.send_signal(signal.SIGINT)
            self.process.wait()
            self.process = None

    def crash(self):
        """Kill a session, as the kernel does when memory runs out. The server restarts itself."""
        log = self.folder / "log"
        before = log.read_text().count("ready to accept")
        with contextlib.closing(self.connect()) as victim:
            os.kill(victim.info.backend_pid, signal.SIGKILL)
            eventually(lambda: log.read_text().count("ready to accept") > before)

    def connect(self, **changes):
        import psycopg

        return psycopg.connect(self.dsn, autocommit=True, client_encoding="UTF8", **changes)

    def applier(self, *knobs, dsn="", **options):
        """Return the adapter for these knobs or bare names. `dsn` is added to the cluster's."""
        from abob_postgres.applier import Settings
        from abob_postgres.options import SettingsOptions

        named = dict((k, None) if isinstance(k, str) else (k.name, k) for k in knobs)
        options = SettingsOptions(f"{self.dsn} {dsn}", **options)
        return Settings(SystemContext(options=options, knobs=named))

    def sql(self, *statements):
        """Run statements in a new session, and return the last one's first value."""
        with self.connect() as connection:
            for statement in statements:
                cursor = connection.execute(statement)
            return cursor.fetchone()[0] if cursor.description else None

    def reload(self):
        before = self.sql("SELECT pg_conf_load_time()::text, pg_reload_conf()")
        eventually(lambda: self.sql("SELECT pg_conf_load_time()::text") != before)

    def override_lines(self):
        return sorted(line for line in self.overrides.read_text().splitlines() if line[0] != "#")

    @contextlib.contextmanager
    def pgbench(self):
        pgbench = self.programs / "pgbench"
        subprocess.run([pgbench, "-i", "-q", self.dsn], check=True)
        with subprocess.Popen([pgbench, "-n", "-T", "600", "-R", "200", self.dsn]) as load:
            try:
                eventually(lambda: self.sql("SELECT count(*) FROM pgbench_history"))
                yield
            finally:
                load.kill()


@contextlib.contextmanager
def _new_cluster():
    found = [*sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb")), shutil.which("initdb")]
    found[0] = os.environ.get("ABOB_TEST_INITDB", found[0])
    require(found[0], "needs postgresql")
    pytest.importorskip("psycopg")
    # Not under tmp_path: the server's user cannot reach that, and a socket's path is short.
    with tempfile.TemporaryDirectory(prefix="abob-pg-") as folder:
        cluster = Cluster(Path(found[0]).resolve().parent, Path(folder))
        try:
            cluster.create()
            yield cluster
        finally:
            cluster.stop()


@pytest.fixture(scope="package")
def _cluster():
    with _new_cluster() as cluster:
        yield cluster


@pytest.fixture
def server(_cluster, monkeypatch):
    """The cluster, running. Its configuration files are put back afterwards."""
    for name in [name for name in os.environ if name.startswith("PG")]:
        monkeypatch.delenv(name)
    files = {path: path.read_text() for path in _cluster.data.glob("postgresql*.conf")}
    if _cluster.process is None:
        _cluster.start()
    yield _cluster
    for path, text in files.items():
        path.write_text(text)
    if _cluster.process is not None:
        _cluster.reload()


@pytest.fixture
def other_server():
    with _new_cluster() as cluster:
        cluster.start()
        yield cluster
