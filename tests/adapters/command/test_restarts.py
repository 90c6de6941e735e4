"""A real Redis goes away or restarts under the command adapter."""

import json

import pytest

from abob_command.applier import CommandApplier, CommandOptions
from abob_core import AbobError, Int, SystemContext, SystemDown, read_status
from adapters.gate import Gate
from adapters.redis_server import DEFAULT, KNOB, ORIGINAL, new_redis
from harness import abob_error, eventually, rounds_in, running


@pytest.fixture
def redis():
    with new_redis() as server:
        yield server


@pytest.fixture
def gate(tmp_path):
    return Gate(tmp_path)


def job(redis, gate, tmp_path, *more):
    return [
        *("tune", *redis.flags, "--knob", f"{KNOB}=64,128,256", "--reward-cmd", gate.command),
        *("--algo", "tsallis", "--partitioner", "grid", "--seed", 0, "--baseline-share", 0),
        *("--confirm", 0, "--run-dir", tmp_path / "run", "--json", *more),
    ]


def third_round(redis, gate):
    gate.answer(1)
    gate.answer(2)
    gate.wait()
    return redis.value


@pytest.mark.parametrize("away", [False, True], ids=["between two looks", "seen to be away"])
@pytest.mark.parametrize("named", [False, True], ids=["plain", "with an instance command"])
def test_a_restart_that_resets_the_knob_is_held_out(redis, gate, tmp_path, away, named):
    # Unnamed and unseen, a restart is known by a failed round and the originals coming back.
    original = redis.value = ORIGINAL if away or named else DEFAULT
    with running(*job(redis, gate, tmp_path, *redis.instance_flags * named)) as run:
        in_force = third_round(redis, gate)
        redis.stop()
        if away:
            gate.answer(None)
            eventually(lambda: read_status(tmp_path / "run").state == "holding")
        redis.start()
        if not (away or named):
            gate.answer(None)
        later = []
        for _ in range(10):
            assert gate.wait(run), run.stderr.read()
            later.append(redis.value)
            gate.answer(3)
        run.terminate()
        result = json.loads(run.communicate()[0])
    assert [banned["config"] for banned in result["banned"]] == [{KNOB: in_force}]
    assert original in later[:2]
    assert later[-1] in {64, 128, 256} - {in_force}
    assert in_force not in later
    assert redis.value == original


@pytest.mark.parametrize(("named", "theirs"), [(False, 77), (False, ORIGINAL), (True, ORIGINAL)])
def test_another_writer_is_not_taken_for_a_restart(redis, gate, tmp_path, named, theirs):
    with running(*job(redis, gate, tmp_path, *redis.instance_flags * named)) as run:
        third_round(redis, gate)
        redis.value = theirs
        gate.answer(3)
        assert f"someone else changed {KNOB} to {theirs}" in run.communicate()[1]
    assert redis.value == theirs


def test_a_server_that_stays_away_ends_the_hold_and_a_restore_does_not_wait(redis, gate, tmp_path):
    with running(*job(redis, gate, tmp_path, "--max-hold", "0.3s")) as run:
        third_round(redis, gate)
        redis.stop()
        gate.answer(None)
        assert "the max_hold" in run.communicate()[1].splitlines()[-1]
    assert "--get-cmd gave no value" in abob_error("restore")
    assert "--get-cmd gave no value" in abob_error("resume", tmp_path / "run")
    assert rounds_in(tmp_path / "run")[-1].role == "hold"


def applier(folder, **options):
    options = CommandOptions(". ./get", "echo echo $n > get", **options)
    (folder / "get").write_text("echo 1")
    return CommandApplier(
        SystemContext(options=options, knobs={"n": Int("n", 1, 4)}, directory=folder)
    )


@pytest.mark.parametrize(
    ("get", "worked", "kind"),
    [
        ("exit 1", True, SystemDown),
        ("true", True, SystemDown),
        ("exit 1", False, AbobError),
        ("true", False, AbobError),
        ("exit 77", True, AbobError),
        ("./absent", True, AbobError),
    ],
)
def test_only_a_system_that_has_worked_and_may_be_read_can_be_down(tmp_path, get, worked, kind):
    system = applier(tmp_path)
    if worked:
        system.read()
    (tmp_path / "get").write_text(get)
    with pytest.raises(AbobError, match="--get-cmd") as caught:
        system.read()
    assert caught.type is kind


def test_an_instance_command_must_print_something(tmp_path):
    with pytest.raises(AbobError, match="--instance-cmd printed nothing") as caught:
        applier(tmp_path, instance_cmd="true").read()
    assert caught.type is AbobError
