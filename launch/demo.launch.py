"""Both nodes on a simulated drive with NLOS ranges. It needs no hardware.

ros2 launch empirical_kf demo.launch.py rviz:=true
"""

from launch import LaunchDescription

from empirical_kf.ros.launching import demo, describe


def generate_launch_description() -> LaunchDescription:
    return describe('demo.yaml', 'position.rviz', actions=demo)
