"""Runs with a clock, incidents and a load: what counts in the pictures, and when it happened."""

import time

import numpy as np
import pytest

from abob_core import Int, Metric, RunLog, Space
from abob_core.driving import Job, Observation, Session
from abob_report.analysis.effects import estimate
from abob_report.analysis.history import best_mapped, history_of
from abob_report.analysis.rounds import read_rounds
from abob_report.clock import clock_of
from abob_report.happenings import happenings, listed
from plant import Plant, spell

TRUTH = np.array([100 - 12 * abs(n - 6) for n in range(1, 10)])
LIST = {"algo": "uniform", "clusters": 1, "confirm": 0}


def read(folder, workload=None):
    with RunLog(folder) as log:
        rounds = read_rounds(log)
        history, clock = history_of(log, rounds, workload), clock_of(rounds, False)
        events = listed(happenings(log, rounds, clock), clock)
        return best_mapped(log, rounds, history), clock, events


def test_an_incident_harms_no_configuration_and_moves_no_estimate():
    result = Plant(spell(60, 80, "slow")).tune(steps=250, guards=["p99 < 20"], **LIST)
    history = read(result.run_dir)[0]
    assert not history.measured[60:140].any()
    assert list(history.harmful_arms()) == [7, 8]
    assert estimate(history).means == pytest.approx(TRUTH, rel=0.05)


@pytest.mark.parametrize("name", ["load", 'the "löad"'])
def test_the_load_is_taken_out_of_the_effects_and_put_into_the_baselines_line(name):
    loads = np.random.default_rng(0).lognormal(0, 0.3, 200)

    def weather(now, n, metrics):
        return {"rps": metrics["rps"] * loads[now], name: loads[now]}

    history = read(Plant(weather).tune(steps=200, context=[name], **LIST).run_dir)[0]
    means, known = estimate(history).means, ~np.isnan(history.expected)
    assert means / means[5] == pytest.approx(TRUTH / 100, rel=0.04)
    assert known.sum() > 150
    assert history.expected[known] == pytest.approx(52 * loads[:200][known], rel=0.06)


@pytest.mark.parametrize(("steps", "shown", "best"), [(400, 1, 1), (215, 0, 5)])
def test_workloads_are_not_mixed_and_one_with_few_rounds_gives_way(steps, shown, best):
    def weather(now, n, metrics):
        if now < 200:
            return {**metrics, "reads": 0.9}
        return {"rps": metrics["rps"] / TRUTH[n - 1] * (900 - 90 * abs(n - 2)), "reads": 0.2}

    history = read(Plant(weather).tune(steps=steps, context=["reads"], **LIST).run_dir)[0]
    means = estimate(history).means
    assert history.heading == f" in workload {shown}"
    assert (means.argmax(), means.max()) == (best, pytest.approx([100, 900][shown], rel=0.03))


def test_events_are_told_in_local_time(run_of, monkeypatch):
    folder = run_of("operated")
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "JST-9")
        time.tzset()
        _, clock, events = read(folder)
        zone = clock.zone
    time.tzset()
    assert zone == "JST"
    assert dict(events)["Tue 3 Mar 18:40 to 22:20"].startswith("Held for an incident: p99_ms")
    assert dict(events)["Wed 4 Mar 10:40 to 13:20"].startswith("Held for a quiet spell")


def test_a_month_between_two_days_of_rounds_does_not_squeeze_them(ticking):
    def weather(now, n, metrics):
        ticking.sleep(30 * 86400 if now == 26 else 3600)
        return metrics

    _, clock, events = read(Plant(weather).tune(steps=50, **LIST).run_dir)
    assert [when for when, _ in events] == ["Tue 3 Mar 02:00 to Thu 2 Apr 02:00"]
    assert np.diff(clock.places).max() < 0.1 * clock.places[-1]
    places, labels = clock.ticks(10)
    assert {"00:00\n3 Mar", "00:00\n3 Apr"} <= set(labels)
    assert places[labels.index("00:00\n3 Apr")] == pytest.approx(clock.places[-2])


def test_a_few_rounds_each_night_still_get_their_dates(ticking):
    def weather(now, n, metrics):
        ticking.sleep(86400 - 4 * 300 if now % 5 == 0 and now else 300)
        return metrics

    clock = read(Plant(weather).tune(steps=100, **LIST).run_dir)[1]
    labels = clock.ticks(10)[1]
    assert (len(clock.pauses), labels[0]) == (19, "00:05\n2 Mar")
    assert 5 <= len(set(labels)) <= 11


def test_one_hosts_incident_is_named_and_excuses_no_other_hosts_breach(ticking, tmp_path, registry):
    job = Job.parse({**LIST, "seed": 0, "run_dir": tmp_path / "run"}, registry)
    space, metrics = Space([Int("n", 1, 4)]), [Metric("rate")]
    with Session.create(job, registry, space, metrics, {"n": 1}) as run:
        for step in range(100):
            ticking.sleep(120)
            for host, trial in [(host, run.ask(host)) for host in ("a", "b")]:
                bad = (host == "a" and step >= 10) or trial.config["n"] == 4
                run.tell(trial, Observation("breach" if bad else "ok", 1.0, host=host))
    history, clock, events = read(tmp_path / "run")
    assert list(history.harmful_arms()) == [3]
    assert not history.measured[20::2].any()
    assert not len(clock.pauses)
    assert [what for _, what in events] == ["Held for an incident on a, with no recovery so far."]
