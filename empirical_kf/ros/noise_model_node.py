"""The program noise_model_node, which loads or learns a model, and publishes it."""

import sys

from empirical_kf.ros.process import run


def main() -> int:
    """Run the node until it is stopped, and return the exit status."""
    return run('empirical_kf.ros.learner.node', 'NoiseModelNode')


if __name__ == '__main__':
    sys.exit(main())
