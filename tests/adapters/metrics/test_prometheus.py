import base64
import json
import math
import urllib.request

import pytest

from abob_core import AbobError, NoMeasurement, resume, tune
from abob_core.testing import RewardSourceSuite
from abob_metrics.address import check_url
from exporters import scraping, serving, source
from harness import abob, rounds_in

JOB = {"adapter": "command", "get_cmd": "cat value", "set_cmd": 'echo "$1" > value'}
JOB |= {"knob": "n=1,2", "algo": "tsallis", "partitioner": "grid", "seed": 0, "confirm": 0}
JOB |= {"reward": "prometheus", "window": 0, "baseline_share": 0}
FLAGS = ["tune", *(f"--{key.replace('_', '-')}={given}" for key, given in JOB.items())]
SECRET = "correct-horse"
EXPOSED = 'served{zone="a"} 3\nserved{zone="b"} 4\nlatency_sum 0\nlatency_count 0\n'


@pytest.fixture(autouse=True)
def value(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("PROMETHEUS_TOKEN", "PROMETHEUS_PASSWORD"):
        monkeypatch.delenv(name, raising=False)
    (tmp_path / "value").write_text("0\n")
    return tmp_path / "value"


@pytest.fixture(scope="module")
def prometheus(tmp_path_factory):
    """The URL of a real server, which has scraped `EXPOSED`."""
    with scraping(lambda: EXPOSED, "1s", tmp_path_factory.mktemp("prometheus")) as url:
        yield url


@pytest.fixture
def gateway(prometheus):
    """The real server behind a proxy, which wants `SECRET` and echoes a wrong one."""
    basic = base64.b64encode(f"me:{SECRET}".encode()).decode()
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def respond(request):
        given = request.headers["Authorization"]
        if given not in (f"Bearer {SECRET}", f"Basic {basic}"):
            return 401, f"{given} is wrong", {}
        if request.path.startswith("/old/"):
            return 302, "", {"Location": request.path.removeprefix("/old")}
        with direct.open(prometheus + request.path) as reply:
            return 200, reply.read().decode(), {}

    with serving(respond) as url:
        yield url


def test_vectors_and_scalars_are_read_by_name(prometheus):
    queries = 'a=served{zone="a"} + 1', "all = sum(served)", "two=1+1", 'served{zone=~"b|&"}==4'
    assert source(prometheus, *queries).measure(0) == {"a": 4, "all": 7, "two": 2, "value": 4}


@pytest.mark.parametrize("query", ["latency_sum / latency_count", "no_such_series", "1/0"])
def test_no_traffic_is_a_missing_measurement_never_zero(prometheus, query):
    with pytest.raises(NoMeasurement, match="no number for p99"):
        source(prometheus, f"p99={query}").measure(0)
    found = source(prometheus, f"p99={query}", "rate=sum(served)").measure(0)
    assert not math.isfinite(found["p99"])
    assert found["rate"] == 7


def test_a_run_logs_such_rounds_as_missing_and_ends_restored(prometheus, value):
    with pytest.raises(AbobError, match="the reply was empty, NaN"):
        tune(**JOB, url=prometheus, query="latency_sum / latency_count", run_dir="run")
    assert {(r.outcome, r.value) for r in rounds_in("run")} == {("missing", None)}
    assert value.read_text() == "0\n"


@pytest.mark.parametrize(
    ("path", "query", "message"),
    [
        ("", "sum(served", "rejected the query 'value'.*parse error"),
        ("", "served", "2 series.*sum()"),
        ("", "served[1m]", "gives a matrix"),
        ("", '"text"', "gives a string"),
        ("", ["a=1", "a=2"], "two queries are called 'a'"),
        ("/elsewhere", "1", "HTTP 404.*check --url"),
    ],
)
def test_a_bad_query_stops_the_run_before_it_starts(prometheus, state_dir, path, query, message):
    with pytest.raises(AbobError, match=message):
        tune(**JOB, url=prometheus + path, query=query)
    assert not list(state_dir.iterdir())


def test_a_server_that_goes_away_ends_the_run_restored(value):
    replies = iter(
        [(200, '{"status":"success","data":{"resultType":"scalar","result":[0,"1"]}}')] * 2
    )
    with (
        serving(lambda _: (*next(replies, (503, "Service Unavailable")), {})) as url,
        pytest.raises(AbobError, match=r"Prometheus at .*HTTP 503"),
    ):
        tune(**JOB, url=url, query="1", max_failures=2, run_dir="run")
    assert [r.outcome for r in rounds_in("run")] == ["ok", "missing", "missing"]
    assert value.read_text() == "0\n"


def one(status):
    return status, '{"status":"success","data":{"resultType":"scalar","result":[0,"1"]}}', {}


def test_a_server_that_is_away_for_a_while_is_waited_for_and_nobody_is_blamed(value):
    statuses = iter([200] * 5 + [503] * 30)
    with serving(lambda _: (503, "", {}) if next(statuses, 200) == 503 else one(200)) as url:
        result = tune(**JOB, url=url, query="1", steps=45)
    assert (result.outcomes, result.banned) == ({"ok": 15, "missing": 30}, [])
    assert (result.held, value.read_text()) == (30, "0\n")


def test_access_that_is_lost_ends_the_run_at_once(value):
    statuses = iter([200] * 5)
    with (
        serving(lambda _: one(next(statuses, 403))) as url,
        pytest.raises(AbobError, match=r"^Prometheus at .* refused access \(HTTP 403"),
    ):
        tune(**JOB, url=url, query="1", steps=45)
    assert value.read_text() == "0\n"


@pytest.mark.parametrize("kind", ["token", "password"])
def test_a_secret_is_sent_and_kept_nowhere(gateway, tmp_path, monkeypatch, kind):
    if kind == "token":
        monkeypatch.setenv("PROMETHEUS_TOKEN", f"{SECRET}\n")
    else:
        gateway = gateway.replace("//", f"//me:{SECRET}@")
    done = abob(
        *FLAGS, "--url", gateway, "--query", "sum(served)", "--steps", 2, "--run-dir", "run"
    )
    assert [r.value for r in rounds_in("run")] == [7, 7]
    kept = b"".join(path.read_bytes() for path in (tmp_path / "run").iterdir())
    assert b"127.0.0.1" in kept
    assert b"horse" not in kept + (done.stdout + done.stderr).encode()
    if kind == "password":
        with pytest.raises(AbobError, match="set PROMETHEUS_PASSWORD"):
            resume("run", steps=1)
        monkeypatch.setenv("PROMETHEUS_PASSWORD", SECRET)
        assert resume("run", steps=1).steps == 3


@pytest.mark.parametrize(
    ("token", "message"), [("wrong-horse", "HTTP 401"), ("two\nhorses", "one line of ASCII")]
)
def test_a_bad_token_is_not_quoted(gateway, monkeypatch, token, message):
    monkeypatch.setenv("PROMETHEUS_TOKEN", token)
    with pytest.raises(AbobError, match=message) as caught:
        source(gateway, "1").prepare()
    assert "horse" not in str(caught.value)


def test_a_token_that_the_server_echoes_is_blanked(monkeypatch):
    def echo(request):
        return 422, json.dumps({"status": "error", "error": request.headers["Authorization"]}), {}

    monkeypatch.setenv("PROMETHEUS_TOKEN", SECRET)
    with serving(echo) as url, pytest.raises(NoMeasurement, match=r"Bearer <secret>$"):
        source(url, "1").measure(0)


def test_a_redirect_is_followed_within_the_server_alone(gateway, monkeypatch):
    monkeypatch.setenv("PROMETHEUS_TOKEN", SECRET)
    assert source(f"{gateway}/old", "sum(served)").measure(0) == {"value": 7}
    seen = []
    with (
        serving(lambda request: (seen.append(request.headers), (200, "", {}))[1]) as other,
        serving(lambda request: (307, "", {"Location": other + request.path})) as first,
        pytest.raises(NoMeasurement, match=f"redirects to {other};"),
    ):
        source(first, "1").measure(0)
    assert not seen


@pytest.mark.parametrize(
    "url",
    [
        "file:///horse",
        "http://localhost/?token=horse",
        "http://me:ho/horse@localhost",
        "a:horse",
        "",
    ],
)
def test_a_bad_url_is_refused_and_not_quoted(url):
    with pytest.raises(AbobError, match="expected http") as caught:
        check_url(url)
    assert "horse" not in str(caught.value)


class TestConformance(RewardSourceSuite):
    name = "prometheus"

    @pytest.fixture
    def options(self, prometheus):
        return {"url": prometheus, "query": ["rate=sum(served)", "idle=no_such_series"]}
