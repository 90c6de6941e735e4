import itertools
from pathlib import Path

import numpy as np
import pytest

from abob_core import AbobError, SystemContext
from abob_replay.options import ReplayOptions
from abob_replay.replay import Replay


@pytest.fixture
def saved(tmp_path):
    """Write text or bytes to a new file."""
    numbers = itertools.count()

    def save(content):
        path = tmp_path / f"data-{next(numbers)}.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.fixture
def replay(saved):
    """Build the adapter on a path, or on a file's content."""

    def build(trace=None, metric=None, direction=None, seed=0, **options):
        path = trace if trace is None or isinstance(trace, Path) else saved(trace)
        options, rng = ReplayOptions(trace=path, **options), np.random.default_rng(seed)
        return Replay(SystemContext(options=options, metric=metric, direction=direction, rng=rng))

    return build


@pytest.fixture
def read(replay):
    """Return each configuration with its mean."""

    def means(*args, **kwargs):
        built = replay(*args, **kwargs)
        return list(zip(built.space(), built.means().round(6).tolist(), strict=True))

    return means


@pytest.fixture
def refusal(replay):
    """Return the one line with which the adapter refuses a file."""

    def refuse(*args, **kwargs):
        with pytest.raises(AbobError) as raised:
            replay(*args, **kwargs)
        assert "\n" not in str(raised.value)
        return str(raised.value)

    return refuse
