import json
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest

from abob_core import read_result
from abob_core.cli.main import main
from harness import ABOB, abob, rounds_in

START = ("--knob", "n=1..4", "--algo", "tsallis", "--partitioner", "grid", "--seed", "0")


@pytest.fixture
def call(tmp_path, capsys):
    def call(command, *args):
        status = main([command, str(tmp_path / "run"), *map(str, args)])
        output = capsys.readouterr()
        return output.err if status else output.out and json.loads(output.out)

    return call


def test_a_script_tunes_by_asking_and_telling(call, tmp_path):
    for _ in range(40):
        trial = call("ask", *START, "--minimize")
        assert call("tell", trial["id"], -trial["config"]["n"]) == ""
    assert read_result(tmp_path / "run").best == {"n": 4}


def test_several_scripts_at_once_lose_no_round(tmp_path):
    def script(_):
        trial = json.loads(abob("ask", tmp_path / "run", *START).stdout)
        abob("tell", tmp_path / "run", trial["id"], 100 + trial["id"])

    with ThreadPoolExecutor(8) as pool:
        list(pool.map(script, range(8)))
    told = sorted((each.trial, each.value) for each in rounds_in(tmp_path / "run"))
    assert told == [(number, 100 + number) for number in range(8)]


def test_a_shell_can_evaluate_the_trial(tmp_path):
    script = 'eval "$("$@" --format env)"; echo "$ABOB_TRIAL $n"'
    command = ["sh", "-c", script, "sh", *ABOB, "ask", tmp_path / "run", "--knob", "n=a b"]
    assert subprocess.check_output(command, text=True) == "0 a b\n"


def test_guards_failures_and_expiry_are_recorded(call, tmp_path):
    for _ in range(4):
        call("ask", *START, "--metric", "speed", "--guard", "heat < 5")
    assert "needs speed=NUMBER heat=NUMBER" in call("tell", 0, 3)
    call("tell", 0, "speed=3", "heat=9")
    call("tell", 1, "--fail")
    call("tell", 2, "--discard")
    call("ask", "--expire", "0s")
    outcomes = [each.outcome for each in rounds_in(tmp_path / "run")]
    assert outcomes == ["breach", "refused", "discarded", "discarded"]
    assert "expired" in call("tell", 3, "speed=1", "heat=1")


def test_bad_calls_change_nothing(call, tmp_path):
    assert "give each --knob" in call("ask")
    assert "not a run folder" in call("tell", 0, 1)
    call("ask", *START)
    assert "another value for knobs" in call("ask", "--knob", "n=1..5")
    assert "another value for direction" in call("ask", "--minimize")
    assert "finite" in call("tell", 0, "nan")
    assert "unknown trial" in call("tell", 5, 1)
    assert "give one of" in call("tell", 0, 1, "--fail")
    assert call("tell", 0, 1) == ""
    assert "already reported" in call("tell", 0, 2)
    assert [each.value for each in rounds_in(tmp_path / "run")] == [1]
