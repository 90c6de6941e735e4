"""`python -m abob_core` is the `abob` command."""

import sys

from abob_core.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
