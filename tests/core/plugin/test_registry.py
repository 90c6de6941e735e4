from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace
from typing import Literal

import pytest

from abob_core import (
    API_VERSION,
    AbobError,
    BanditPlugin,
    Int,
    PartitionerPlugin,
    Space,
    Tuner,
    hookimpl,
    load_registry,
    option,
)
from harness import abob, abob_error, abob_json


def plugin(name, hook="abob_bandits", *items):
    return SimpleNamespace(__name__=name, **{hook: hookimpl(lambda: items)})


def install(folder, name, module, source=None):
    info = folder / f"{name.replace('-', '_')}-0.dist-info"
    info.mkdir()
    (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: 0\n")
    (info / "entry_points.txt").write_text(f"[abob]\nextra = {module}\n")
    if source:
        (folder / f"{module}.py").write_text(source)


def test_a_plugin_that_fails_to_load_is_listed_and_fatal_only_when_chosen(tmp_path, monkeypatch):
    install(tmp_path, "abob-broken", "abob_broken", "import no_such_library")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    assert "no_such_library" in abob("plugins").stdout
    listing = abob_json("plugins")
    assert {"tsallis", "storage"} <= {row["name"] for row in listing["plugins"]}
    assert "no_such_library" in listing["failures"]["abob_broken (abob-broken)"]
    assert "no_such_library" in abob_error("tune", "--adapter", "broken")


def test_a_mixed_install_works_but_is_warned_of(tmp_path, monkeypatch):
    install(tmp_path, "abob-tsallis", "abob_tsallis")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    (warning,) = abob_json("plugins")["warnings"]
    assert "mixed install: abob and abob-tsallis" in warning


def test_a_duplicate_name_names_both_providers():
    registry = load_registry([plugin("rival", "abob_bandits", BanditPlugin("tsallis", "", dict))])
    with pytest.raises(AbobError, match=r"abob_tsallis .* and rival"):
        registry.get(BanditPlugin, "tsallis")
    assert registry.get(BanditPlugin, "tsallis-rv")


def test_a_plugin_for_a_newer_core_says_so():
    future = BanditPlugin("future", "", dict, api=API_VERSION + 1)
    with pytest.raises(AbobError, match="upgrade abob"):
        load_registry([plugin("p", "abob_bandits", future)]).get(BanditPlugin, "future")


def test_a_misspelt_hook_and_a_wrong_descriptor_are_failures():
    failures = load_registry([plugin("a", "abob_bandit"), plugin("b", "abob_bandits", 3)]).failures
    assert "abob_bandit" in failures["a"]
    assert "must yield BanditPlugin" in failures["b"]


@dataclass(frozen=True)
class Options:
    size: int = option(help="", minimum=1)
    mode: Literal["x", "y"] = option("x", help="")
    fast: bool = option(False, help="")
    paths: tuple[Path, ...] = option((), help="")


def build_with(table, split=lambda coordinates, clusters: [0, 0, 1, 1]):
    seen = []

    def factory(context):
        seen.append(context.options)
        return SimpleNamespace(split=split)

    mine = PartitionerPlugin("mine", "", factory, options=Options)
    registry = load_registry([plugin("p", "abob_partitioners", mine)])
    space = Space([Int("n", 1, 4)])
    Tuner(space, "tsallis", partitioner="mine", options={"mine": table}, registry=registry)
    return seen[0]


def test_options_arrive_typed_with_their_defaults():
    options = build_with({"size": "3", "fast": "yes", "paths": "here"})
    assert options == Options(3, "x", True, (Path.cwd() / "here",))


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ({}, "needs its option 'size'"),
        ({"size": 0}, "mine.size: must be at least 1"),
        ({"size": 1.5}, "whole number"),
        ({"size": True}, "whole number"),
        ({"size": 1, "mode": "z"}, "Choices: x, y"),
        ({"sise": 1}, "Did you mean 'size'"),
    ],
)
def test_a_bad_option_is_named(table, cause):
    with pytest.raises(AbobError, match=cause):
        build_with(table)


def test_a_partitioner_that_misses_an_arm_is_caught():
    with pytest.raises(AbobError, match="one integer label for each of 4 arms"):
        build_with({"size": 1}, split=lambda *_: [0, 1])
