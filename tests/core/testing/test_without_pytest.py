import subprocess
import sys

SCRIPT = """
import sys
sys.modules["pytest"] = None
try:
    import abob_core.testing
except ImportError as error:
    print(error)
"""


def test_importing_the_suites_without_pytest_says_what_to_install():
    said = subprocess.check_output([sys.executable, "-c", SCRIPT], text=True)
    assert "`pip install pytest`" in said
