"""The real kernel, in a network namespace of each test's own."""

import json
import os
import shlex
import signal
import sys
from pathlib import Path

import psutil
import pytest

from abob_core import read_result
from harness import abob, abob_error, abob_json, eventually, require, rounds_in, running, steps_in
from knobfiles import watchdog_of
from namespaces import network_namespace

BACKLOG = "net.core.somaxconn"
RMEM = "net.ipv4.tcp_rmem"
CONGESTION = "net.ipv4.tcp_congestion_control"
ORIGINALS = {BACKLOG: "5", RMEM: "4096 70000 6000000"}
LOAD = shlex.join([sys.executable, "-I", "-S", str(Path(__file__).with_name("tcp_burst.py"))])


@pytest.fixture
def namespace():
    with network_namespace() as made:
        for key, value in ORIGINALS.items():
            made.write(key, value)
        yield made


@pytest.fixture
def run_dir(tmp_path):
    return tmp_path / "run"


def job(run_dir, *knobs, steps=12, confirm=0, load=LOAD):
    return [
        "tune", "--adapter", "sysctl", *(f"--knob={knob}" for knob in knobs),
        "--reward-cmd", load, "--metric", "served", "--algo", "tsallis", "--partitioner", "grid",
        "--seed", 1, "--steps", steps, "--confirm", confirm, "--run-dir", run_dir,
    ]  # fmt: skip


def values(namespace):
    return {key: namespace.read(key) for key in ORIGINALS}


def on_the_host():
    return {key: Path("/proc/sys", key.replace(".", "/")).read_text() for key in ORIGINALS}


def journals(state_dir):
    return list(state_dir.glob("journals/*.json"))


def stalled(run_dir):
    """A job whose load hangs in its first round away from the baseline."""
    load = f"[ $(sysctl -n {BACKLOG}) = 5 ] || {{ touch {run_dir}.stalled; sleep 600; }}; {LOAD}"
    return job(run_dir, f"{BACKLOG}=32,64", f"{RMEM}[1]=90000,95000", load=load)


def test_a_run_under_tcp_load_gains_is_restored_and_can_be_installed(namespace, run_dir, state_dir):
    host = on_the_host()
    knobs = f"{BACKLOG}=2,64", "net/ipv4/tcp_rmem[1]=90000,95000"
    result = abob_json(*job(run_dir, *knobs, steps=30, confirm=4), prefix=namespace.prefix)

    assert result["baseline"] == {BACKLOG: 5, "net/ipv4/tcp_rmem[1]": 70000}
    assert result["best"][BACKLOG] == 64
    assert result["gain"]["verdict"] == "better"
    rounds = rounds_in(run_dir)
    assert {row.metrics["buffer"] for row in rounds} == {70000, 90000, 95000}
    assert all(row.metrics["buffer"] == row.config["net/ipv4/tcp_rmem[1]"] for row in rounds)
    assert values(namespace) == ORIGINALS
    assert not journals(state_dir)

    best = {BACKLOG: "64", RMEM: f"4096 {result['best']['net/ipv4/tcp_rmem[1]']} 6000000"}
    namespace.run("sysctl", "-p", "-", input=abob("best", run_dir, "--format", "sysctl").stdout)
    assert values(namespace) == best
    assert on_the_host() == host


def test_keep_leaves_a_confirmed_gain_in_place(namespace, run_dir, state_dir):
    abob(*job(run_dir, f"{BACKLOG}=2,64", confirm=4), "--keep", prefix=namespace.prefix)
    assert read_result(run_dir).kept
    assert namespace.read(BACKLOG) == "64"
    assert not journals(state_dir)


def test_keep_restores_when_nothing_beats_the_baseline(namespace, run_dir):
    abob(*job(run_dir, f"{BACKLOG}=1,2", confirm=4), "--keep", prefix=namespace.prefix)
    assert values(namespace) == ORIGINALS


def test_a_dry_run_measures_the_current_values(namespace, run_dir):
    knobs = f"{BACKLOG}=32,64", f"{RMEM}[1]=8192..65536:log", CONGESTION
    survey = abob_json(*job(run_dir, *knobs), "--dry-run", prefix=namespace.prefix)
    assert survey["current"].items() >= {BACKLOG: 5, f"{RMEM}[2]": 6000000}.items()
    assert survey["metrics"]["buffer"] == 70000
    available = namespace.read("net.ipv4.tcp_available_congestion_control")
    assert f"{CONGESTION}={available.replace(' ', ',')}" in survey["knobs"]
    assert values(namespace) == ORIGINALS


def test_a_dry_run_reports_that_the_keys_cannot_be_written(namespace, run_dir):
    read_only = 'mount --bind -o ro /proc/sys /proc/sys && exec "$@"'
    prefix = (*namespace.prefix, "unshare", "--mount", "sh", "-c", read_only, "sh")
    error = abob_error(*job(run_dir, f"{BACKLOG}=32,64"), "--dry-run", prefix=prefix)
    assert f"cannot write {BACKLOG}: Read-only file system" in error


def test_a_key_that_belongs_to_the_host_is_explained(namespace, run_dir):
    knob = "net.core.netdev_max_backlog=500,1000"
    error = abob_error(*job(run_dir, knob), "--dry-run", prefix=namespace.prefix)
    assert "leaves some keys to the host" in error


def test_a_partly_applied_vector_is_penalised_and_undone(namespace, run_dir):
    partly = "900000 5000 0"
    namespace.run("sh", "-c", f"! echo {partly} > /proc/sys/net/ipv4/tcp_rmem")
    assert namespace.read(RMEM) == "900000 5000 6000000"
    namespace.write(RMEM, ORIGINALS[RMEM])

    abob(*job(run_dir, f"{RMEM}={partly},4096 90000 6000000"), prefix=namespace.prefix)
    refused = rounds_in(run_dir, "outcome = 'refused'")
    assert {row.config[RMEM] for row in refused} == {partly}
    assert f"refused {RMEM}={partly}: Invalid argument" in refused[0].detail
    assert values(namespace) == ORIGINALS


def test_refused_writes_end_the_run_restored_with_its_rounds(namespace, run_dir, state_dir):
    knobs = f"{BACKLOG}=32,64", f"{RMEM}[1]=5000,6000", f"{RMEM}[2]=-1,0"
    error = abob_error(*job(run_dir, *knobs), "--max-failures", 3, prefix=namespace.prefix)
    assert f"the kernel refused {RMEM}=4096 " in error
    assert len(rounds_in(run_dir, "outcome = 'refused'")) == 3
    assert values(namespace) == ORIGINALS
    assert not journals(state_dir)


def test_congestion_controls_that_a_namespace_may_not_use_are_penalised(namespace, run_dir):
    original = namespace.read(CONGESTION)
    available = namespace.read("net.ipv4.tcp_available_congestion_control").split()
    allowed = namespace.read("net.ipv4.tcp_allowed_congestion_control").split()
    abob(*job(run_dir, CONGESTION, steps=20), prefix=namespace.prefix)

    rounds = rounds_in(run_dir)
    assert {row.config[CONGESTION] for row in rounds} <= set(available)
    assert len({row.config[CONGESTION] for row in rounds}) > 1
    for row in rounds:
        assert row.outcome == ("ok" if row.config[CONGESTION] in allowed else "refused")
        if row.outcome == "ok":
            assert row.metrics["reno"] == (row.config[CONGESTION] == "reno")
    assert namespace.read(CONGESTION) == original


def test_forwarding_is_restored_on_each_interface_dotted_or_not(namespace, run_dir):
    namespace.run("ip", "link", "set", "lo", "down", "name", "eth0.103")
    namespace.run("ip", "link", "set", "eth0.103", "up")
    namespace.write("net.ipv4.ip_forward", 0)
    namespace.write("net/ipv4/conf/eth0.103/forwarding", 1)
    namespace.write("net.ipv4.conf.all.accept_redirects", 0)
    before = namespace.run("sysctl", "net.ipv4.conf")
    knobs = "net/ipv4/conf/eth0.103/arp_ignore=1,2", "net.ipv4.ip_forward=0,1"
    abob(*job(run_dir, *knobs), prefix=namespace.prefix)
    assert any(row.config["net.ipv4.ip_forward"] for row in rounds_in(run_dir, "outcome = 'ok'"))
    assert namespace.run("sysctl", "net.ipv4.conf") == before


def test_keys_that_bound_each_other_are_applied_and_restored(namespace, run_dir):
    low, high = "net.ipv4.ipfrag_low_thresh", "net.ipv4.ipfrag_high_thresh"
    before = namespace.read(low), namespace.read(high)
    for order, knobs in enumerate(
        [[f"{low}=1000,2000", f"{high}=3000,4000"][::s] for s in (1, -1)]
    ):
        abob(*job(run_dir / str(order), *knobs, steps=4), prefix=namespace.prefix)
        assert {row.outcome for row in rounds_in(run_dir / str(order))} == {"ok"}
        assert (namespace.read(low), namespace.read(high)) == before


def test_the_watchdog_restores_after_kill_9_and_the_run_resumes(namespace, run_dir, state_dir):
    knobs = f"{BACKLOG}=32,64", f"{RMEM}[1]=90000,95000"
    with running(*job(run_dir, *knobs, steps=10**6), prefix=namespace.prefix) as tuner:
        eventually(lambda: steps_in(run_dir) > 3)
        while True:
            tuner.send_signal(signal.SIGSTOP)
            eventually(lambda: psutil.Process(tuner.pid).status() == psutil.STATUS_STOPPED)
            if values(namespace) != ORIGINALS:
                break
            tuner.send_signal(signal.SIGCONT)
        os.killpg(tuner.pid, signal.SIGKILL)
        eventually(lambda: not journals(state_dir))
    assert values(namespace) == ORIGINALS

    steps = steps_in(run_dir)
    assert abob_json("resume", run_dir, "--steps", 2, prefix=namespace.prefix)["steps"] == steps + 2
    assert values(namespace) == ORIGINALS


def test_a_namespaces_originals_are_restored_there_and_nowhere_else(namespace, run_dir, state_dir):
    with running(*stalled(run_dir), prefix=namespace.prefix) as tuner:
        eventually(Path(f"{run_dir}.stalled").exists)
        watchdog_of(tuner).kill()
    tuned = values(namespace)
    assert tuned != ORIGINALS

    # A second namespace plays the host, so that a failure here cannot mis-tune the real one.
    with network_namespace() as host:
        before = values(host)
        assert "network namespace" in abob_error("restore", prefix=host.prefix)
        assert values(host) == before != ORIGINALS
    assert values(namespace) == tuned

    assert f"restored {BACKLOG}=5" in abob("restore", prefix=namespace.prefix).stdout
    assert values(namespace) == ORIGINALS
    assert not journals(state_dir)


def test_a_key_is_locked_under_any_spelling_but_only_in_its_namespace(namespace, run_dir):
    rival = job(run_dir.with_name("rival"), "net/ipv4/tcp_rmem[2]=7000000,8000000", steps=2)
    with running(*stalled(run_dir), prefix=namespace.prefix) as tuner:
        eventually(Path(f"{run_dir}.stalled").exists)
        assert f"holds {RMEM}" in abob_error(*rival, prefix=namespace.prefix)
        with network_namespace() as other:
            assert abob_json(*rival, prefix=other.prefix)["steps"] == 2
        tuner.terminate()
        tuner.communicate()
    assert values(namespace) == ORIGINALS


def test_a_user_namespace_has_private_keys_to_tune(namespace, run_dir):
    require(os.system("unshare -Urn true") == 0, "needs user namespaces")
    script = f'ip link set lo up && sysctl -n {RMEM} && "$@" && sysctl -n {RMEM}'
    prefix = (*namespace.prefix, "unshare", "-Urn", "sh", "-c", script, "sh")
    done = abob(*job(run_dir, f"{RMEM}[1]=90000,95000", steps=4), "--json", prefix=prefix)
    before, result, after = done.stdout.splitlines()
    assert json.loads(result)["baseline"] == {f"{RMEM}[1]": int(before.split()[1])}
    assert {90000, 95000} & {row.metrics["buffer"] for row in rounds_in(run_dir)}
    assert after == before
    assert values(namespace) == ORIGINALS


def test_only_sockets_opened_after_a_write_have_its_value(namespace):
    script = f"""
import socket, abob_core, abob_sysctl.applier as a
old = socket.socket()
context = abob_core.SystemContext(options=a.SysctlOptions(), knobs={{"{RMEM}[1]": None}})
a.Sysctl(context).apply({{"{RMEM}[1]": 90000}})
print(*(s.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF) for s in (old, socket.socket())))
"""
    assert namespace.run(sys.executable, "-c", script).split() == ["70000", "90000"]
