"""`python -m empirical_kf` is the `empirical-kf` command."""

import sys

from empirical_kf.cli.main import main

if __name__ == '__main__':
    sys.exit(main())
