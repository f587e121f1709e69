"""`python -m spqr`, which is also how torchrun starts the command."""

import sys

from spqr.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
