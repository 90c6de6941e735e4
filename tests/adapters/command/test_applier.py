import os
import signal
import subprocess

import pytest

from abob_command.applier import CommandApplier, CommandOptions, install
from abob_core import AbobError, Choice, Int, Refused, SystemContext, tune
from abob_core.testing import ApplierSuite
from harness import abob_error, abob_json, eventually, rounds_in, running, shared_data

QUICK = {"algo": "tsallis", "partitioner": "grid", "seed": 0, "confirm": 0}
GET, SET = "cat value", 'printf "%s\\n" "$1" > value'
THREADS = Int("threads", 1, 8)
ON_A_FILE = ["tune", "--adapter", "command", "--get-cmd", GET, "--set-cmd", SET]
ON_A_FILE += ["--knob", "threads=1..8", "--algo", "tsallis", "--partitioner", "grid", "--seed", 0]


@pytest.fixture(autouse=True)
def value(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "value").write_text("007\n")
    return tmp_path / "value"


def applier(*knobs, get=GET, set=SET, **options):
    context = SystemContext(
        options=CommandOptions(get, set, **options), knobs={k.name: k for k in knobs}
    )
    return CommandApplier(context)


def run(**settings):
    job = {"get_cmd": GET, "set_cmd": SET, "reward_cmd": GET, "knobs": [THREADS], "steps": 3}
    return tune(adapter="command", **{**QUICK, **job, **settings})


def test_a_run_finds_the_best_value_and_puts_the_original_back(value):
    reward = "echo $((100 - ($(cat value) - 3) * ($(cat value) - 3)))"
    result = abob_json(*ON_A_FILE, "--reward-cmd", reward, "--steps", 60, "--confirm", 0)
    assert result["best"] == {"threads": 3}
    assert value.read_text() == "007\n"


@pytest.mark.parametrize(
    "text", ["4", "0.50", "1.0", "1e3", "+5", "-0", "007", " 12 ", "max", "1_0"]
)
def test_an_original_is_written_back_just_as_it_was_printed(value, text):
    value.write_text(f"{text}\n")
    system = applier(THREADS)
    original = system.read()
    system.apply({"threads": 2})
    assert system.read() == {"threads": 2}
    system.apply(original)
    assert value.read_text() == f"{text}\n"


@pytest.mark.parametrize(
    "text", ["$(touch ran)", "`touch ran`", "a'; touch ran; '", 'a"; touch ran; "', "-n *", "é\\n"]
)
def test_a_value_is_never_read_as_shell_text(value, tmp_path, text):
    both = 'printf %s "$1" > argument; printf %s "$cache_mode" > value'
    system = applier(Choice("cache.mode", [text]), set=both)
    system.apply({"cache.mode": text})
    assert value.read_text() == (tmp_path / "argument").read_text() == text
    assert system.read() == {"cache.mode": text}
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    "printed",
    [
        "threads=4\nmode=a b=c\nfast=true\n",
        "# a note\nother = 1\nmode = a b=c\r\nfast = true\r\n  threads = 4",
        '\ufeff{"mode": "a b=c", "threads": 4, "fast": true, "other": [1]}',
    ],
)
def test_several_knobs_are_read_from_lines_or_json(value, printed):
    value.write_text(printed)
    system = applier(THREADS, Choice("mode", ["x"]), Choice("fast", [True, False]))
    assert system.read() == {"threads": 4, "mode": "a b=c", "fast": True}


def test_knobs_are_read_from_a_real_sysctl_listing():
    listing = shared_data("samples/sysctl-a-ubuntu-18.04.out")
    knobs = Int("vm.swappiness", 0, 100), Choice("net.ipv4.tcp_wmem", ["x"])
    assert applier(*knobs, get=f"cat {listing}").read() == {
        "vm.swappiness": 60,
        "net.ipv4.tcp_wmem": "4096\t16384\t4194304",
    }


@pytest.mark.parametrize("printed", ["", "thread=4\n", "threads: 4\n", "4 threads\n", "4\n5\n"])
def test_output_that_is_not_plainly_the_value_is_never_taken_for_the_original(value, printed):
    value.write_text(printed)
    with pytest.raises(AbobError, match="gave no value for threads"):
        run()
    assert value.read_text() == printed


def test_a_value_that_is_not_utf8_is_refused_as_it_could_not_be_restored(value):
    value.write_bytes(b"caf\xe9\n")
    with pytest.raises(AbobError, match="not UTF-8"):
        run()
    assert value.read_bytes() == b"caf\xe9\n"


def test_unchanged_values_are_not_written(value):
    value.write_text("4\n")
    system = applier(THREADS, set="echo >> writes")
    system.apply({"threads": 4})
    assert not os.path.exists("writes")
    system.apply({"threads": 5})
    assert os.path.exists("writes")


def test_a_system_that_cannot_be_read_is_still_written(value):
    value.unlink()
    applier(THREADS).apply({"threads": 4})
    assert value.read_text() == "4\n"


def test_a_refused_value_is_penalised_and_the_original_restored(value):
    picky = f'[ "$1" != 2 ] || {{ echo "no room" >&2; exit 3; }}; {SET}'
    result = run(set_cmd=picky, knobs=["threads=1,2"], steps=12)
    refused = rounds_in(result.run_dir, "outcome = 'refused'")
    assert {r.detail for r in refused} == {"--set-cmd exited with status 3: no room"}
    assert result.best == {"threads": 1}
    assert value.read_text() == "007\n"


def test_a_hung_set_command_is_a_refusal():
    with pytest.raises(Refused, match="--set-cmd timed out"):
        applier(THREADS, set="sleep 600", cmd_timeout=0.2).apply({"threads": 1})


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"set_cmd": None}, "give --set-cmd"),
        ({"reward_cmd": None}, "give --reward-cmd"),
        ({"set_cmd": "echo 'x > value"}, "--set-cmd is not valid shell"),
        ({"reward_cmd": "if"}, "--reward-cmd is not valid shell"),
        ({"get_cmd": "./absent"}, "--get-cmd exited with status 127.*it runs in"),
        ({"knobs": ["threads"]}, "needs its values"),
        ({"knobs": ["PATH=a,b"]}, "shell's own"),
        ({"knobs": ["a.b=1,2", "a-b=1,2"]}, r"both be \$a_b"),
        ({"cmd_timeout": 0}, "longer than 0"),
    ],
)
def test_a_bad_job_touches_nothing(value, state_dir, settings, message):
    with pytest.raises(AbobError, match=message):
        run(**settings)
    assert value.read_text() == "007\n"
    assert not list(state_dir.iterdir())


def test_only_lasting_values_are_marked_to_be_restored_after_a_reboot():
    assert applier(THREADS, lasting=True).target("threads").lasting
    assert not applier(THREADS).target("threads").lasting


def test_the_knob_is_locked_whatever_measures_it_and_restored_after_kill_9(value, state_dir):
    with running(*ON_A_FILE, "--baseline-share", 0, "--reward-cmd", "touch began; sleep 600") as a:
        eventually(lambda: os.path.exists("began"))
        assert value.read_text() != "007\n"
        assert "another tuner" in abob_error(*ON_A_FILE, "--reward-cmd", "echo 1", "--steps", 1)
        os.killpg(a.pid, signal.SIGKILL)
        assert "its watchdog restored" in a.stderr.read()
    assert value.read_text() == "007\n"
    assert not list(state_dir.glob("journals/*"))


def test_the_install_command_runs_the_set_command(value):
    options = CommandOptions(GET, 'echo "$1 $a_b" > value')
    subprocess.run(install({"n": 3, "a.b": "it's $HOME"}, options), shell=True, check=True)
    assert value.read_text() == "3 it's $HOME\n"


class TestConformance(ApplierSuite):
    name = "command"

    @pytest.fixture
    def settings(self):
        return {"adapter": "command", "knobs": [THREADS]}

    @pytest.fixture
    def options(self):
        return {"get_cmd": GET, "set_cmd": SET}
