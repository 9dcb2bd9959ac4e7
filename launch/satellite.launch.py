"""Both nodes, for attitude in orbit.

ros2 launch empirical_kf satellite.launch.py tle_file:=orbit.tle model:=model.yaml
"""

from launch import LaunchDescription

from empirical_kf.ros.launching import IMU, describe


def generate_launch_description() -> LaunchDescription:
    return describe('satellite.yaml', 'attitude.rviz', ['tle_file', *IMU])
