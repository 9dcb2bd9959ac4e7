"""fleet_node, for many independent tags.

ros2 launch empirical_kf fleet.launch.py anchors_file:=anchors.csv tag_height:=1.0 rviz:=true
"""

from launch import LaunchDescription

from empirical_kf.ros.launching import describe, fleet


def generate_launch_description() -> LaunchDescription:
    overrides = ('anchors_file', 'tag_height', 'range_topics', 'output_rate')
    return describe('fleet.yaml', 'fleet.rviz', overrides, actions=fleet)
