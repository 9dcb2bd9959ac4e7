"""Both nodes, as an autopilot's source of position. docs/drones.md has the autopilot's side.

ros2 launch empirical_kf drone.launch.py anchors_file:=anchors.csv autopilot:=px4
"""

from launch import LaunchDescription
from launch.actions import DeclareLaunchArgument

from empirical_kf.ros.launching import UWB, describe, drone


def generate_launch_description() -> LaunchDescription:
    autopilot = DeclareLaunchArgument(
        'autopilot',
        default_value='px4',
        choices=['px4', 'mavros'],
        description='px4: through uXRCE-DDS. mavros: ArduPilot or PX4, through MAVROS.',
    )
    return describe('drone.yaml', 'position.rviz', UWB, actions=drone, extra=[autopilot])
