"""The program fleet_node, which estimates the position of each of many tags."""

import sys

from empirical_kf.ros.process import run


def main() -> int:
    """Run the node until it is stopped, and return the exit status."""
    return run('empirical_kf.ros.fleet.node', 'FleetNode')


if __name__ == '__main__':
    sys.exit(main())
