"""`python -m copulorpe` is the `copulorpe` command."""

import sys

from copulorpe.cli import main

if __name__ == "__main__":
    sys.exit(main())
