"""The program player_node, which plays a recording or a simulated track."""

import sys

from empirical_kf.ros.process import run


def main() -> int:
    """Run the node until it is stopped, and return the exit status."""
    return run('empirical_kf.ros.player.node', 'PlayerNode')


if __name__ == '__main__':
    sys.exit(main())
