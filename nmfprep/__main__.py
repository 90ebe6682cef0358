"""``python -m nmfprep``."""

import sys

from nmfprep.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
