"""What `abob fleet` decides before it reaches Ray."""

import os

import pytest

from abob_core import AbobError
from abob_ray.placement import Placement
from harness import abob, abob_error, abob_json

STORAGE = ("--adapter", "storage")


def test_without_ray_tune_works_and_fleet_says_what_to_install(tmp_path, monkeypatch):
    (tmp_path / "sitecustomize.py").write_text("import sys; sys.modules['ray'] = None")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    assert (
        abob_json("tune", "--adapter", "synthetic", "--algo", "tsallis", "--steps", 5)["steps"] == 5
    )
    assert "--address" in abob("fleet", "--help").stdout
    assert 'pip install ".[ray]"' in abob_error("fleet", *STORAGE, "--local", 2)
    compare = ("compare", "--adapter", "synthetic", "--address", "auto")
    assert 'pip install ".[ray]"' in abob_error(*compare, cwd=tmp_path)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ({}, "--address"),
        ({"local": 2, "address": "auto"}, "--local needs no cluster"),
        ({"local": 2, "hosts": 1}, "--local needs no cluster"),
        ({"address": "auto", "labels": ["canary"]}, "KEY=VALUE"),
        ({"address": "auto", "labels": ["a=1", "a=2"]}, "two values"),
        ({"address": "auto", "lease": "soon"}, "--lease"),
        ({"address": "auto", "lease": "10ms"}, "--lease"),
    ],
)
def test_bad_flags_are_named(flags, cause):
    with pytest.raises(AbobError, match=cause):
        Placement().changed(**flags)


def test_canaries_are_the_first_hosts_and_too_few_is_an_error():
    assert Placement(hosts=2).choose(["a", "b", "c"]).chosen == ["a", "b"]
    assert Placement().choose(["a", "b", "c"]).chosen == ["a", "b", "c"]
    with pytest.raises(AbobError, match="--hosts 4"):
        Placement(hosts=4).choose(["a", "b", "c"])
    with pytest.raises(AbobError, match="no live node with role=canary"):
        Placement(labels={"role": "canary"}).choose([])


def test_a_resumed_run_keeps_its_canaries_unless_told_otherwise():
    first = Placement().changed(address="old:6379", hosts=2).choose(["b", "c", "d"])
    later = Placement.from_state(first.state())
    assert later.changed(address="new:6379").choose(["a", "c", "d"]).chosen == ["b", "c"]
    assert later.changed(hosts=1).choose(["a", "c", "d"]).chosen == ["a"]
    with pytest.raises(AbobError, match="none of the run's hosts"):
        later.choose(["a", "d"])


def test_a_clusters_run_never_moves_to_the_drivers_host_nor_a_local_run_to_a_cluster():
    with pytest.raises(AbobError, match="cannot go on with --local"):
        Placement(address="auto").changed(local=1)
    with pytest.raises(AbobError, match="cannot move"):
        Placement(local=1).changed(address="auto")


def test_resume_refuses_a_fleets_flag_for_another_run(tmp_path):
    abob("tune", "--adapter", "synthetic", "--algo", "tsallis", "--steps", 5, "--run-dir", tmp_path)
    assert "--address does not apply" in abob_error("resume", "--address", "auto", tmp_path)
