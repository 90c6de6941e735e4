import joblib
import pytest

from abob_core.cli.main import main


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Run the command in this process, which saves importing matplotlib for every test."""
    monkeypatch.chdir(tmp_path)

    def run(line, *more, status=0):
        with joblib.parallel_config(n_jobs=1):
            returned = main([*line.split(), *map(str, more)])
        printed = capsys.readouterr()
        assert returned == status, printed.err
        return printed

    return run
