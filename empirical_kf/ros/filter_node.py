"""The program filter_node, which estimates position and attitude from live sensors."""

import sys

from empirical_kf.ros.process import run


def main() -> int:
    """Run the node until it is stopped, and return the exit status."""
    return run('empirical_kf.ros.filter.node', 'FilterNode')


if __name__ == '__main__':
    sys.exit(main())
