import itertools
import math
import statistics
from collections import Counter, defaultdict

import pytest

from abob_core import AbobError, Int, RunLog, Trial, read_result, resume
from abob_core.driving import Job, Observation, Session
from abob_ray import runs
from abob_ray.messages import Beat, Failed, Join, Leave, Lost
from harness import abob, abob_json, rounds_in
from plugins.ray.virtual import LEASE, Host, VirtualCluster, worth

STEPS = "kind IN ('tune', 'baseline')"


def events(run_dir, host):
    with RunLog(run_dir) as log:
        return [event.kind for event in log.events() if event.details.get("host") == host]


def sent(host, kind):
    return [(when, request) for when, request in host.requests if isinstance(request, kind)]


def test_a_slow_host_holds_nobody_up(registry):
    cluster = VirtualCluster([Host(), Host(), Host(seconds=20)])
    result = cluster.tune(registry, steps=400)
    rounds = Counter(past.host for past in rounds_in(result.run_dir, STEPS))
    assert result.steps == 400
    assert 0 < rounds["h2"] < 12
    assert cluster.now < 240


def test_a_host_that_hangs_does_not_keep_the_run_from_ending(registry):
    stuck = Host(pace=lambda _: 1e9 if len(stuck.requests) > 10 else 1)
    result = VirtualCluster([Host(), stuck]).tune(registry, steps=100)
    (expired,) = rounds_in(result.run_dir, "outcome = 'discarded'")
    assert (expired.host, expired.detail[:7]) == ("h1", "expired")
    assert result.gain.verdict == "better"
    assert sent(stuck, Leave)


def test_a_baseline_far_slower_than_the_best_is_waited_for(registry):
    slow = {"x": 3, "y": 10}
    hosts = [Host(baseline=slow, pace=lambda c: 30 if c == slow else 1) for _ in range(20)]
    cluster = VirtualCluster(hosts)
    result = cluster.tune(registry, steps=600)
    assert len(rounds_in(result.run_dir, "kind = 'confirm' AND outcome = 'ok'")) == 48


@pytest.mark.parametrize("algo", ["tsallis", "ucb", "auto"])
def test_pending_trials_spread_over_arms(registry, algo):
    hosts = [Host() for _ in range(32)]
    result = VirtualCluster(hosts).tune(registry, algo=algo, steps=64, baseline_share=0)
    arms = {past.trial: past.arm for past in rounds_in(result.run_dir, STEPS)}
    for wave in range(2):
        assert len({arms[trial] for trial in range(32 * wave, 32 * wave + 32)}) >= 8


def test_autos_pending_trials_go_to_several_good_arms(registry):
    hosts = [Host() for _ in range(32)]
    result = VirtualCluster(hosts, noise=0.15).tune(registry, algo="auto", steps=160)
    second = rounds_in(result.run_dir, "kind = 'tune' AND trial BETWEEN 32 AND 63")
    assert len({past.arm for past in second}) >= 8
    last = rounds_in(result.run_dir, "kind = 'tune' AND trial >= 128")
    assert statistics.mean(worth(past.config) for past in last) > 0.8, "all arms average 0.58"


@pytest.mark.parametrize("baseline", [{"x": 3, "y": 10}, {}], ids=["baseline", "no baseline"])
def test_a_fast_host_does_not_make_its_configurations_look_good(registry, baseline):
    hosts = [Host(speed, baseline=baseline) for speed in (1, 3, 1, 2)]
    result = VirtualCluster(hosts).tune(registry, steps=600)
    ratios = defaultdict(list)
    for past in rounds_in(result.run_dir, "kind = 'tune'"):
        ratios[past.host].append(past.told / worth(past.config))
    levels = [statistics.median(own) for own in ratios.values()]
    assert len(levels) == 4
    assert max(levels) / min(levels) < 1.05
    assert worth(result.best) > 0.9


def test_each_host_runs_its_own_baseline(registry, caplog):
    hosts = [Host(), Host(baseline={"x": 9, "y": 9})]
    result = VirtualCluster(hosts).tune(registry, steps=200)
    for name, host in zip(["h0", "h1"], hosts, strict=True):
        rounds = rounds_in(result.run_dir, f"arm IS NULL AND host = '{name}'")
        assert {past.kind for past in rounds} == {"check", "baseline", "confirm"}
        assert all(past.config == host.baseline for past in rounds)
    assert "settings differ" in caplog.text


def test_the_confirmation_pairs_rounds_of_the_same_host(registry):
    hosts = [Host(speed, seconds=1 / speed) for speed in (1, 2, 3, 5, 8)]
    result = VirtualCluster(hosts, noise=0).tune(registry, steps=300)
    assert len({past.host for past in rounds_in(result.run_dir, "kind = 'confirm'")}) == 5
    truth = worth(result.best) / worth(result.baseline)
    assert (result.gain.low, result.gain.high) == pytest.approx((truth, truth))


def test_breaches_on_one_host_set_the_arm_aside_for_all(registry):
    def too_hot(config):
        return Observation("breach", 1.0, detail="too hot") if config["x"] == 3 else None

    knobs = [Int("x", 0, 3), Int("y", 4, 5)]
    hosts = [Host(knobs=knobs, baseline={"x": 0, "y": 4}) for _ in range(3)]
    hosts[0].fault = too_hot
    result = VirtualCluster(hosts).tune(registry, steps=400)
    assert result.best["x"] == 2
    assert result.outcomes["breach"] < 16


def test_a_best_that_breaches_in_the_confirmation_gives_way(registry):
    def late(config):
        if not first and sent(hosts[0], Trial)[-1][1].id < 0 and config != hosts[0].baseline:
            first.append(config)
        return Observation("breach", 1.0, detail="too hot") if config in first else None

    first = []
    hosts = [Host(fault=late), Host(), Host()]
    result = VirtualCluster(hosts).tune(registry, steps=300)
    assert first
    assert result.best != first[0]
    assert result.gain.ratio == pytest.approx(worth(result.best) / worth(result.baseline), rel=0.1)


def test_a_host_that_dies_is_dropped_and_rejoins_when_it_returns(registry):
    hosts = [Host(), Host(down=(20, 60))]
    result = VirtualCluster(hosts).tune(registry, steps=300)
    assert events(result.run_dir, "h1") == ["joined", "left", "joined"]
    own = rounds_in(result.run_dir, "host = 'h1'")
    (place,) = [n for n, past in enumerate(own) if past.detail.startswith("expired")]
    assert [past.kind for past in own[place + 1 : place + 4]] == ["check"] * 3
    assert "tune" in {past.kind for past in own[place + 4 :]}
    assert result.steps == 300


def test_the_trial_of_a_silent_host_expires_and_its_late_result_is_ignored(registry, caplog):
    hosts = [Host(), Host(mute=(20, math.inf)), Host(mute=(20, 50))]
    result = VirtualCluster(hosts).tune(registry, steps=300)
    expired = rounds_in(result.run_dir, "detail LIKE 'expired%'")
    assert sorted(past.host for past in expired) == ["h1", "h2"]
    assert sorted(past.trial for past in rounds_in(result.run_dir, STEPS)) == list(range(300))
    assert "not seen restored: h1." in caplog.text


def test_a_measurement_longer_than_the_lease_is_kept_alive(registry):
    host = Host(seconds=5 * LEASE)
    result = VirtualCluster([host]).tune(registry, steps=3, confirm=0)
    times = [when for when, _ in host.requests]
    assert max(b - a for a, b in itertools.pairwise(times)) < LEASE / 3
    assert sent(host, Beat)
    assert result.outcomes == {"ok": 3}


def test_a_stall_of_the_driver_is_not_blamed_on_a_host(registry):
    host = Host(seconds=5 * LEASE)
    cluster = VirtualCluster([host])
    receive = cluster.receive

    def stalling(timeout):
        if isinstance(host.requests[-1][1], Beat) and cluster.now < LEASE:
            cluster.now += 2 * LEASE
            return None
        return receive(timeout)

    cluster.receive = stalling
    result = cluster.tune(registry, steps=3, confirm=0)
    assert events(result.run_dir, "h0") == ["joined"]


def test_an_arm_that_keeps_killing_hosts_is_given_up(registry):
    knobs = [Int("x", 0, 3), Int("y", 4, 5)]
    deadly = lambda config: Lost("it died") if config == {"x": 1, "y": 4} else None  # noqa: E731
    hosts = [Host(knobs=knobs, fault=deadly) for _ in range(4)]
    result = VirtualCluster(hosts).tune(registry, steps=1000)
    assert 0 < result.outcomes["missing"] < 20


@pytest.mark.parametrize(
    ("broken", "reason"),
    [
        (Host(fault=lambda _: Failed("someone else changed x")), "someone else"),
        (Host(fault=lambda _: Observation("refused", detail="no bench")), "own baseline fails"),
        (Host(seconds=0.01, fault=lambda _: Observation("missing", detail="idle")), "in a row"),
        (Host(knobs=[Int("x", 0, 7), Int("y", 0, 15)]), "knobs are not the run's"),
    ],
)
def test_a_broken_host_leaves_for_good_and_the_run_goes_on(registry, caplog, broken, reason):
    result = VirtualCluster([Host(), broken, Host()]).tune(registry, steps=200)
    assert result.finished
    assert result.outcomes["ok"] >= 180
    assert len(sent(broken, Join)) == 1
    assert any(m.startswith("h1 is out of the run") and reason in m for m in caplog.messages)


def test_quick_refusals_on_many_hosts_are_no_streak(registry):
    def refuse(config):
        return Observation("refused", detail="no") if config["x"] > 9 else None

    hosts = [Host(fault=refuse, pace=lambda c: 0.001 if refuse(c) else 1) for _ in range(100)]
    cluster = VirtualCluster(hosts)
    result = cluster.tune(registry, steps=600, max_failures=12)
    outcomes = "".join(past.outcome[0] for past in rounds_in(result.run_dir, STEPS))
    assert "r" * 12 in outcomes
    assert result.finished


def test_a_run_that_has_lost_every_host_ends_with_its_rounds_kept(registry, tmp_path):
    cluster = VirtualCluster([Host(down=(20, math.inf)), Host(down=(30, math.inf))])
    with pytest.raises(AbobError, match=r"no chosen host is left.*h1: it died"):
        cluster.tune(registry, steps=300, run_dir=tmp_path)
    assert read_result(tmp_path).outcomes["ok"] > 30


def test_hosts_that_were_not_chosen_get_no_request(registry):
    hosts = [Host(down=(20, 40)), Host(), Host()]
    VirtualCluster(hosts).tune(registry, names=["h0", "h2"], steps=100, keep=True)
    assert [bool(host.requests) for host in hosts] == [True, False, True]


def test_keep_sets_the_best_on_every_host_and_names_those_it_missed(registry, caplog):
    hosts = [Host(), Host(), Host(down=(20, math.inf))]
    result = VirtualCluster(hosts).tune(registry, steps=300, keep=True)
    assert result.kept
    assert [host.requests[-1][1] for host in hosts[:2]] == [Leave(result.best)] * 2
    assert "not every host kept the best configuration. h2" in caplog.text


def test_a_resumed_run_remembers_the_hosts_speeds(registry):
    first = VirtualCluster([Host(1), Host(3)]).tune(registry, steps=200)
    with Session.open(first.run_dir, registry) as session:
        roster = VirtualCluster([Host(1), Host(3)]).roster(["h1"])
        second = runs.go_on(session, Job(steps=100), registry, roster)
    rounds = rounds_in(first.run_dir, "kind = 'tune'")
    before, after = (
        statistics.median(past.told / worth(past.config) for past in part)
        for part in (rounds[100:180], rounds[-80:])
    )
    assert second.steps == 300
    assert after == pytest.approx(before, rel=0.1)


def test_python_does_not_resume_a_fleets_run_on_its_own_host(registry):
    result = VirtualCluster([Host()]).tune(registry, steps=5)
    with pytest.raises(AbobError, match="abob fleet"):
        resume(result.run_dir, steps=5)


def test_best_export_and_report_read_a_fleets_run(registry, tmp_path):
    hosts = [Host(), Host(3), Host(down=(20, 40))]
    result = VirtualCluster(hosts).tune(registry, steps=200)
    assert abob_json("best", result.run_dir)["best"] == result.best
    header, *rows = abob("export", result.run_dir).stdout.splitlines()
    column = header.split(",").index("host")
    assert {row.split(",")[column] for row in rows} == {"h0", "h1", "h2"}
    abob("report", result.run_dir, "--output", tmp_path / "report.html")
    assert "Gain confirmed" in (tmp_path / "report.html").read_text()


def test_a_fleet_searches_the_whole_space_within_its_rules(registry):
    hosts = [Host(speed, knobs=[Int("x", 0, 99), Int("y", 0, 99)]) for speed in (1, 2, 3, 1)]
    result = VirtualCluster(hosts).tune(registry, algo="auto", steps=160, constraints=["x <= 10"])
    rounds = rounds_in(result.run_dir, "arm NOT NULL")
    assert all(past.config["x"] <= 10 for past in rounds)
    assert sum(past.arm >= 256 for past in rounds) > len(rounds) / 2
    assert result.gain.verdict == "better"
    assert worth(result.best) > 0.9
