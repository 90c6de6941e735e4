"""What was released keeps working: its names, and the choices that a seed gives."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from harness import ROOT, released_sources

HERE = Path(__file__).parent


def output_of(script, *args, path=()):
    env = {**os.environ, "PYTHONPATH": os.pathsep.join(map(str, [*path, ROOT / "tests"]))}
    return subprocess.check_output([sys.executable, HERE / script, *args], env=env, text=True)


@pytest.mark.parametrize(
    "listing", sorted(ROOT.glob("tests/fixtures/interface-*.txt")), ids=lambda path: path.stem
)
def test_nothing_that_was_released_is_missing(listing):
    released = listing.read_text().splitlines()
    assert len(released) > 1000
    assert sorted({*released} - {*output_of("interface.py").splitlines()}) == []


@pytest.mark.parametrize(("release", "args"), [("09865c5", []), ("4ca17b2", ["--planned"])])
def test_a_seed_gives_the_published_bandits_the_choices_of_a_release(release, args, tmp_path):
    """Both run here, since the choices depend on how this processor rounds."""
    sources = released_sources(release, tmp_path)
    then, now = (json.loads(output_of("choices.py", *args, path=own)) for own in (sources, []))
    assert list(tmp_path.glob("abob_core/src/abob_core/__pycache__/*")), "it ran the release"
    assert {name: now[name] for name in then} == then
