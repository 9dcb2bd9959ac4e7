"""The least that a Python node can do: take a serialised range, and publish a ready pose.

benchmark.live starts it, as the yardstick for filter_node's processor time.
"""

from __future__ import annotations

import contextlib

import rclpy
from geometry_msgs.msg import PoseWithCovarianceStamped
from rclpy.qos import QoSProfile, ReliabilityPolicy
from rclpy.serialization import serialize_message
from rclpy.signals import SignalHandlerOptions
from sensor_msgs.msg import Range

from empirical_kf.ros.base import FastExecutor


def main() -> None:
    """Relay until Ctrl-C."""
    rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
    node = rclpy.create_node('relay')
    output = node.create_publisher(PoseWithCovarianceStamped, 'relay/pose', 100)
    pose = serialize_message(PoseWithCovarianceStamped())
    quality = QoSProfile(depth=5000, reliability=ReliabilityPolicy.BEST_EFFORT)
    node.create_subscription(
        Range, 'relay/range', lambda _: output.publish(pose), quality, raw=True
    )
    executor = FastExecutor()
    executor.add_node(node)
    with contextlib.suppress(KeyboardInterrupt):
        while True:
            executor.spin_once(timeout_sec=0.1)
    executor.shutdown()
    node.destroy_node()
    rclpy.shutdown()


if __name__ == '__main__':
    main()
