"""Both nodes, for a robot with UWB.

ros2 launch empirical_kf filter.launch.py anchors_file:=anchors.csv tag_height:=0.3 rviz:=true
"""

from launch import LaunchDescription

from empirical_kf.ros.launching import UWB, describe


def generate_launch_description() -> LaunchDescription:
    return describe('filter.yaml', 'position.rviz', UWB)
