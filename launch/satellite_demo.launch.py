"""Both nodes on a simulated tumbling satellite. It needs no hardware.

ros2 launch empirical_kf satellite_demo.launch.py rviz:=true
"""

from launch import LaunchDescription

from empirical_kf.ros.launching import demo, describe


def generate_launch_description() -> LaunchDescription:
    return describe('satellite_demo.yaml', 'attitude.rviz', actions=demo)
