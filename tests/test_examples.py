import re
import runpy
import sqlite3
import subprocess
import sys
from contextlib import closing
from types import SimpleNamespace

import pytest

from abob_core import load_registry, testing
from harness import ROOT

EXAMPLES = ROOT / "docs/examples"


def test_the_tutorial_shows_the_example_adapter_whole_in_under_40_lines():
    source = (EXAMPLES / "abob_sqlite.py").read_text()
    assert source in (ROOT / "docs/tutorial.md").read_text()
    assert len(source.splitlines()) < 40


class TestTheTutorialsAdapter(testing.ApplierSuite, testing.RewardSourceSuite):
    name = "sqlite"

    @pytest.fixture
    def plugins(self):
        names = runpy.run_path(EXAMPLES / "abob_sqlite.py")
        hooks = {name: value for name, value in names.items() if name.startswith("abob_")}
        return load_registry([SimpleNamespace(**hooks)])

    @pytest.fixture
    def settings(self, tmp_path):
        with closing(sqlite3.connect(tmp_path / "app.db")) as db:
            db.execute("CREATE TABLE notes AS SELECT 'hello' AS body")
        return {"directory": tmp_path}


def test_the_ops_script_ends_with_a_faster_level(tmp_path):
    (tmp_path / "backup").write_text(" ".join(str(n * n) for n in range(8000)))
    command = [sys.executable, EXAMPLES / "tune_backup.py", tmp_path / "backup"]
    output = subprocess.check_output(command, text=True)
    assert "times as fast" in output
    assert int(re.search(r"'level': (\d)", output)[1]) < 9
