"""A number that is partial, or that a stopped exporter left behind, passes no guard."""

import json
import math
import time

import pytest

from abob_core import NoMeasurement
from abob_metrics import freshness
from abob_metrics.client import Client
from abob_metrics.selectors import current_selectors
from exporters import scraping, serving, source
from harness import eventually

PARTIAL = "one of two stores did not answer"


@pytest.fixture(scope="module")
def prometheus(tmp_path_factory):
    """A real server. Zone b's samples bore timestamps and zone c's none, until both stopped."""
    stopped = False
    # Zone b has had an outage before.
    backdated = iter([200_000])

    def expose():
        now = int(time.time() * 1000)
        lines = [f'p99{{zone="a"}} 3 {now}', "plain 4", f"delayed 6 {now - 30_000}"]
        if not stopped:
            lines += [f'p99{{zone="b"}} 5 {now - next(backdated, 0)}', 'p99{zone="c"} 7']
        return "\n".join([*lines, ""])

    def holds(promql):
        return Client(url).query("", promql)["result"]

    with scraping(expose, "200ms", tmp_path_factory.mktemp("prometheus")) as url:
        eventually(lambda: holds('count_over_time(p99{zone="b"}[1m]) >= 3'))
        stopped = True
        eventually(lambda: holds('absent(p99{zone="c"})'))
        [row] = holds('p99{zone="b"}[5m]')
        # However long the gaps were on a busy machine, the next sample is then overdue.
        first, last = row["values"][1][0], row["values"][-1][0]
        eventually(lambda: time.time() > last + 2 * (last - first) + 1)
        assert holds('p99{zone="b"} == 5')
        yield url


@pytest.mark.parametrize(
    ("query", "zone"),
    [
        ('p99{zone="b"}', "b"),
        ("max(p99)", "b"),
        ('scalar(sum by (zone) (p99{zone!="a"})) + plain', "b"),
        ('scalar({__name__="p99", zone="b"})', "b"),
        ('max_over_time(p99{zone="b"}[1h])', "b"),
        ('rate(p99{zone="c"}[1h])', "c"),
    ],
)
def test_a_stopped_series_is_a_missing_measurement(prometheus, monkeypatch, query, zone):
    monkeypatch.setattr(freshness, "_GRACE", 0.0)
    with pytest.raises(NoMeasurement, match=f'last sample of p99{{.*zone="{zone}"}} is .* old'):
        source(prometheus, query).measure(0)


@pytest.mark.parametrize(
    ("query", "value"),
    [
        ("plain", 4),
        ('max(p99{zone!="b"})', 3),
        ("max(max_over_time(p99[1h]))", 7),
        ('time() - timestamp(p99{zone="b"}) > bool 0', 1),
        ("delayed", 6),
    ],
)
def test_live_series_are_measured(prometheus, monkeypatch, caplog, query, value):
    monkeypatch.setattr(freshness, "_GRACE", 600.0)
    assert source(prometheus, query).measure(0) == {"value": value}
    assert "cannot be checked" not in caplog.text


def test_a_stopped_series_leaves_the_other_queries_and_warns_once(prometheus, monkeypatch, caplog):
    monkeypatch.setattr(freshness, "_GRACE", 0.0)
    both = source(prometheus, "p99=max(p99)", "one=vector(1)")
    for _ in range(2):
        found = both.measure(0)
        assert math.isnan(found["p99"])
        assert found["one"] == 1
    assert caplog.text.count("'p99' counts as missing: the last sample") == 1


def test_samples_from_before_the_window_are_warned_of(prometheus, monkeypatch, caplog):
    monkeypatch.setattr(freshness, "_GRACE", 600.0)
    checks = freshness.Freshness(Client(prometheus))
    assert checks.stopped("late", "delayed", window=3600) is None
    assert not caplog.text
    assert checks.stopped("late", "delayed", window=10) is None
    assert "'late' had no sample from within a window" in caplog.text


@pytest.mark.parametrize(
    ("query", "selectors"),
    [
        ("1e3 + 0x1F * Inf - time() + vector(.5)", []),
        ("sum by (le, x) (rate(a:b[1m])) / SUM WITHOUT(y)(c)", [("a:b", "1m"), ("c", None)]),
        ("a * on(x) group_left b > bool c unless(d)", [(name, None) for name in "abcd"]),
        ('a or {b="c"}', [("a", None), ('{b="c"}', None)]),
        ('a {x=\'}#\', y="\\"z"} [5m] # b\n', [('a {x=\'}#\', y="\\"z"}', "5m")]),
        ('label_replace(a, "b", "$1", `c`, "(.*)")', [("a", None)]),
        ("max_over_time(rate(a[1m])[9m:1m]) + min_over_time(b[9m:])", [("a", "1m"), ("b", None)]),
        ("a - a offset 1h - rate(b[1m] @ start()) - timestamp(c)", [("a", None)]),
        ("timestamp(sum(a)) + by_zone + order", [("a", None), ("by_zone", None), ("order", None)]),
    ],
)
def test_the_selectors_of_a_query_are_found(query, selectors):
    assert [(each.series, each.range) for each in current_selectors(query)] == selectors


def answering(**notes):
    """A server whose reply to the query `1` carries these notes."""

    def respond(request):
        reply = {"status": "success", "data": {"resultType": "scalar", "result": [0, "480"]}}
        return 200, json.dumps(reply | (notes if request.path.endswith("=1") else {})), {}

    return serving(respond)


@pytest.mark.parametrize(
    ("notes", "quoted"), [({"warnings": [PARTIAL]}, PARTIAL), ({"isPartial": True}, "isPartial")]
)
def test_a_partial_reply_is_a_missing_measurement(notes, quoted, caplog):
    with answering(**notes) as url:
        with pytest.raises(NoMeasurement, match=quoted):
            source(url, "1").prepare()
        found = source(url, "part=1", "whole=2").measure(0)
        assert quoted in caplog.text
        with pytest.raises(NoMeasurement, match=quoted):
            source(url, "1").measure(0)
    assert math.isnan(found["part"])
    assert found["whole"] == 480


@pytest.mark.parametrize("field", ["warnings", "infos"])
def test_mere_advice_is_passed_on_once_and_the_number_counts(field, caplog):
    with answering(**{field: ["PromQL info: metric might not be a counter"]}) as url:
        advised = source(url, "1")
        assert [advised.measure(0), advised.measure(0)] == [{"value": 480}] * 2
    assert caplog.text.count("might not be a counter") == 1


def test_a_warning_quotes_no_token(monkeypatch):
    monkeypatch.setenv("PROMETHEUS_TOKEN", "correct-horse")
    with answering(warnings=["correct-horse failed"]) as url, pytest.raises(NoMeasurement) as error:
        source(url, "1").measure(0)
    assert str(error.value).endswith("<secret> failed")


def test_a_server_that_cannot_be_asked_for_ages_is_measured_with_a_warning(caplog):
    with answering() as url:
        assert source(url, "served").measure(0) == {"value": 480}
    assert "cannot be checked for stale samples" in caplog.text
