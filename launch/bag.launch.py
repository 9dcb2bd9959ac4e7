"""Both nodes on simulated time, fed from a bag. It ends with the bag, unless RViz is open.

ros2 launch empirical_kf bag.launch.py bag:=my_bag anchors_file:=anchors.csv rviz:=true
"""

from launch import LaunchDescription
from launch.actions import DeclareLaunchArgument

from empirical_kf.ros.launching import UWB, describe
from empirical_kf.ros.player.bag_launching import play


def generate_launch_description() -> LaunchDescription:
    extra = [
        DeclareLaunchArgument('bag', description='A ROS 2 or ROS 1 bag, or any other recording.'),
        DeclareLaunchArgument('rate', default_value='1.0', description='The speed of playback.'),
        DeclareLaunchArgument('loop', default_value='false', description='true: play for ever.'),
        DeclareLaunchArgument(
            'delay', default_value='1.0', description='Seconds from a ready filter to playback.'
        ),
    ]
    overrides = [*UWB, 'tle_file']
    return describe(
        'filter.yaml', 'position.rviz', overrides, actions=play, use_sim_time='true', extra=extra
    )
