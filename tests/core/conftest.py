import os

import pytest

from knobfiles import SITE, KnobFiles


@pytest.fixture
def files(tmp_path, monkeypatch):
    """A live system, with its adapter installed for this process and its children."""
    monkeypatch.syspath_prepend(SITE)
    monkeypatch.setenv("PYTHONPATH", str(SITE), prepend=os.pathsep)
    return KnobFiles(tmp_path)
