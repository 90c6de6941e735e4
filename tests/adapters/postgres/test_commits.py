import time
import types

import psutil
import pytest

from abob_core import AbobError, NoMeasurement, SystemContext
from abob_core.testing import RewardSourceSuite
from harness import eventually

pytest.importorskip("psycopg")

from abob_postgres import commits
from abob_postgres.applier import Settings
from abob_postgres.options import SettingsOptions

WINDOW = 60.0
SESSIONS = "SELECT count(*) FROM pg_stat_activity WHERE backend_type = 'client backend'"


@pytest.fixture
def measure(server, monkeypatch):
    """Measure a window of exactly a minute, in which `work` is all that happens."""

    def run(work):
        clock = [0.0]

        def sleep(seconds):
            clock[0] += seconds
            work() if seconds == WINDOW else time.sleep(seconds)

        fake = types.SimpleNamespace(sleep=sleep, monotonic=lambda: clock[0])
        monkeypatch.setattr(commits, "time", fake)
        with commits.Commits(SystemContext(options=SettingsOptions(server.dsn))) as source:
            source.prepare()
            return source.measure(WINDOW)["commits_per_s"] * WINDOW

    eventually(lambda: server.sql(SESSIONS) == 1)
    return run


def test_every_commit_of_the_load_is_counted_and_no_rollback(server, measure):
    with server.connect() as load:

        def work():
            for _ in range(120):
                load.execute("SELECT count(*) FROM pg_class", prepare=False)
                load.execute("BEGIN; ROLLBACK", prepare=False)
            ended(load)

        assert measure(work) == pytest.approx(120, abs=2)


def ended(session):
    """Close a session, and wait until it has reported its commits."""
    pid = session.info.backend_pid
    session.close()
    eventually(lambda: not psutil.pid_exists(pid))


def test_parallel_workers_add_no_commits(server, measure):
    server.sql("CREATE TABLE wide AS SELECT generate_series(1, 5000)")
    eventually(lambda: server.sql(SESSIONS) == 1)
    launched = []

    def work():
        eager = "parallel_setup_cost", "parallel_tuple_cost", "min_parallel_table_scan_size"
        load = server.connect(options=" ".join(f"-c {name}=0" for name in eager))
        for _ in range(20):
            query = "EXPLAIN (ANALYZE, FORMAT JSON) SELECT * FROM wide"
            [([explained],)] = load.execute(query, prepare=False)
            launched.append(explained["Plan"]["Workers Launched"])
        ended(load)

    try:
        assert measure(work) == pytest.approx(20)
    finally:
        server.sql("DROP TABLE wide")
    assert sum(launched) >= 20


def test_connecting_is_no_commit(measure, server):
    def work():
        for _ in range(10):
            session = server.connect()
            session.execute("SELECT 1")
            ended(session)

    assert measure(work) == pytest.approx(10)


def test_knobs_that_change_what_is_counted_are_refused_or_warned_of(server, caplog):
    def prepare(knob):
        context = SystemContext(options=SettingsOptions(server.dsn), knobs={knob: None})
        with commits.Commits(context) as source:
            source.prepare()

    prepare("work_mem")
    assert not caplog.text
    prepare("autovacuum_naptime")
    assert "more vacuuming looks like a gain" in caplog.text
    with pytest.raises(AbobError, match="not counted while track_counts is off"):
        prepare("track_counts")


def test_the_tuners_own_statements_are_not_counted(server, measure):
    context = SystemContext(options=SettingsOptions(server.dsn), knobs={"work_mem": None})
    with Settings(context) as applier:
        for size in (128, 256, 512):
            applier.apply({"work_mem": size})
        pid = server.sql("SELECT pid FROM pg_stat_activity WHERE application_name = 'abob'")

        def work():
            applier.read()
            # A session that ends reports the commits that it had held back.
            applier.__exit__()
            eventually(lambda: not psutil.pid_exists(pid))

        assert measure(work) == 0


def test_a_role_with_no_grants_can_measure(server, monkeypatch):
    monkeypatch.setattr(commits, "_FLUSH_INTERVAL", 0.01)
    server.sql("CREATE ROLE watcher LOGIN PASSWORD 'x'")
    options = SettingsOptions(f"{server.dsn} user=watcher password=x")
    try:
        with commits.Commits(SystemContext(options=options)) as source:
            source.prepare()
            assert list(source.measure(0.01)) == ["commits_per_s"]
    finally:
        server.sql("DROP ROLE watcher")


def test_a_reset_of_the_counters_is_a_missing_measurement(server, measure):
    with pytest.raises(NoMeasurement, match="reset"):
        measure(lambda: server.sql("SELECT pg_stat_reset()"))


def test_a_restart_is_a_missing_measurement(server, measure):
    with pytest.raises(NoMeasurement, match="restarted"):
        measure(lambda: (server.stop(), server.start()))


class TestConformance(RewardSourceSuite):
    name = "postgres"

    @pytest.fixture
    def options(self, server, monkeypatch):
        monkeypatch.setattr(commits, "_FLUSH_INTERVAL", 0.01)
        return {"dsn": server.dsn}
