"""`python -m amle` is the `amle` command."""

import sys

from amle.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
