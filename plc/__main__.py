"""`python -m plc` is the `plc` command."""

import sys

from plc.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
