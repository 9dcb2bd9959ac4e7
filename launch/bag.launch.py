"""Both nodes on simulated time, fed by `ros2 bag play`.

ros2 launch empirical_kf bag.launch.py bag:=my_bag anchors_file:=anchors.csv rviz:=true
"""

from launch import LaunchContext, LaunchDescription
from launch.actions import DeclareLaunchArgument, ExecuteProcess, OpaqueFunction

from empirical_kf.ros.launching import UWB, describe, existing_path, flag, shut_down_on_failure


def play(context: LaunchContext) -> list[ExecuteProcess]:
    given = context.launch_configurations
    # A list, and no shell, so that a path is never read as a command.
    command = ['ros2', 'bag', 'play', existing_path(context, 'bag'), '--disable-keyboard-controls']
    # Messages with no stamp take their time from this clock, so it must tick finely.
    command += ['--clock', '200', '--rate', given['rate'], '--delay', given['delay']]
    command += ['--loop'] if flag(context, 'loop') else []
    on_exit = shut_down_on_failure('ros2 bag play')
    return [ExecuteProcess(cmd=command, output='screen', on_exit=on_exit)]


def generate_launch_description() -> LaunchDescription:
    extra = [
        DeclareLaunchArgument('bag', description='The folder of a ROS 2 bag.'),
        DeclareLaunchArgument('rate', default_value='1.0', description='The speed of playback.'),
        DeclareLaunchArgument('loop', default_value='false', description='true: play for ever.'),
        DeclareLaunchArgument(
            'delay', default_value='5.0', description='Seconds that the nodes are given to start.'
        ),
        OpaqueFunction(function=play),
    ]
    overrides = [*UWB, 'tle_file']
    return describe('filter.yaml', 'position.rviz', overrides, use_sim_time='true', extra=extra)
