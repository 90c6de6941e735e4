"""tests/test_install.py installs what `new-plugin` writes, and tunes with it."""

import pytest

from abob_core.cli.main import main


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("my plugin", "cannot name"),
        ("9lives", "cannot name"),
        ("storage", "taken"),
        ("core", "taken"),
    ],
)
def test_a_bad_name_writes_nothing(name, cause, tmp_path, capsys):
    assert main(["new-plugin", str(tmp_path / name)]) == 1
    assert cause in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_an_existing_plugin_is_never_overwritten(tmp_path, capsys):
    assert main(["new-plugin", str(tmp_path / "my-cache")]) == 0
    source = tmp_path / "my-cache/src/abob_my_cache/__init__.py"
    source.write_text("my work")
    assert main(["new-plugin", str(tmp_path / "my-cache"), "--kind", "bandit"]) == 1
    assert "already exists" in capsys.readouterr().err
    assert source.read_text() == "my work"
