import subprocess

import pytest

from abob_core import AbobError
from abob_core.text.install_formats import as_env, as_sysctl


def test_users_text_stays_text_when_installed(tmp_path):
    value = "x'; touch owned; echo '$HOME\n"
    script = as_env({"my knob": value}) + '\nprintf %s "$my_knob"'
    assert subprocess.check_output(["sh", "-c", script], cwd=tmp_path, text=True) == value
    with pytest.raises(Exception, match="does not fit"):
        as_sysctl({"key": "1\nkernel.panic = 1"})


def test_knobs_that_would_share_a_variable_are_named():
    with pytest.raises(AbobError, match=r"'a.b' and 'a-b' would both be \$a_b.*json"):
        as_env({"a.b": 1, "a-b": 2})
