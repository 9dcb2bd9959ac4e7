"""Both nodes, for attitude on the ground: an air bearing, a Helmholtz cage or a plain IMU.

ros2 launch empirical_kf testbed.launch.py params_file:=my_testbed.yaml rviz:=true
"""

from launch import LaunchDescription

from empirical_kf.ros.launching import IMU, describe


def generate_launch_description() -> LaunchDescription:
    return describe('testbed.yaml', 'attitude.rviz', IMU)
