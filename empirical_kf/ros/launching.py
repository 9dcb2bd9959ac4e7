"""What the launch files share: their arguments, and the nodes that those describe."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from ament_index_python.packages import get_package_share_directory
from launch.actions import DeclareLaunchArgument, OpaqueFunction, Shutdown
from launch.launch_description import LaunchDescription
from launch.utilities.type_utils import get_typed_value
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterValue

from empirical_kf.errors import EmpiricalKfError

PACKAGE = 'empirical_kf'
#: The arguments that override a parameter: its name, and what they mean.
_OVERRIDES = {
    'model': ('model_file', 'A model from `empirical-kf fit`.'),
    'anchors_file': ('anchors_file', "A table or YAML file of the anchors' positions."),
    'tag_height': ('tag_height', "The tag's height in metres, for planar positioning."),
    'range_topics': ('range_topics', "The driver's topic of ranges, a pattern, or a list [a,b]."),
    'tle_file': ('tle_file', "A file that holds the orbit's two-line elements."),
}
UWB = ('anchors_file', 'tag_height', 'range_topics')


def describe(
    config: str,
    view: str,
    overrides: Sequence[str] = (),
    *,
    player: bool = False,
    use_sim_time: str = '',
    extra: Sequence[Any] = (),
) -> LaunchDescription:
    """Return a launch of both nodes and, on request, RViz.

    Args:
        config: The file in config/ that ``params_file`` defaults to.
        view: RViz's file in config/.
        overrides: Further arguments, from ``anchors_file``, ``tag_height``, ``range_topics`` and
            ``tle_file``.
        player: Whether to start player_node too.
        use_sim_time: That argument's default. Empty leaves it to the parameter file.
        extra: More arguments and actions.
    """
    folder = Path(get_package_share_directory(PACKAGE), 'config')
    overrides = ['model', *overrides]
    arguments = {
        'namespace': ('', 'Of the nodes, and so of their topics and services.'),
        'params_file': (str(folder / config), 'Parameters. The other arguments override them.'),
        **{name: ('', _OVERRIDES[name][1]) for name in overrides},
        'use_sim_time': (use_sim_time, 'true: take the time from /clock.'),
        'rviz': ('false', 'true: start RViz.'),
    }
    programs = ['noise_model_node', 'filter_node', *(['player_node'] if player else [])]
    return LaunchDescription(
        [
            *(
                DeclareLaunchArgument(name, default_value=default, description=text)
                for name, (default, text) in arguments.items()
            ),
            *extra,
            OpaqueFunction(function=_nodes, args=[programs, overrides, folder / view]),
        ]
    )


def existing_path(context: Any, name: str) -> str:
    """Return the absolute path that an argument gives. Launch itself skips a missing file."""
    text = context.launch_configurations[name]
    path = Path(text).expanduser().absolute()
    if not (text and path.exists()):
        raise EmpiricalKfError(f'{name}:={text} does not exist')
    return str(path)


def flag(context: Any, name: str) -> bool:
    """Return an argument that is true or false."""
    text = context.launch_configurations[name]
    try:
        return get_typed_value({'1': 'true', '0': 'false'}.get(text, text), bool)
    except ValueError:
        raise EmpiricalKfError(f'{name}:={text} must be true or false') from None


def shut_down_on_failure(name: str) -> Callable[[Any, Any], Any]:
    """Return an ``on_exit`` that ends the launch, so that an error is the last thing printed."""

    def on_exit(event: Any, context: Any) -> Any:
        if event.returncode and not context.is_shutdown:
            return Shutdown(reason=f'{name} failed')
        return None

    return on_exit


def _nodes(
    context: Any, programs: Sequence[str], overrides: Sequence[str], view: Path
) -> list[Node]:
    given = context.launch_configurations
    clock = {'use_sim_time': flag(context, 'use_sim_time')} if given['use_sim_time'] else {}
    # As text, or launch would read a path or a topic as YAML.
    values = {
        _OVERRIDES[name][0]: ParameterValue(given[name], value_type=str)
        for name in overrides
        if given[name]
    }
    if 'range_topics' in values:
        topics = re.findall(r"""[^][,'"\s]+""", given['range_topics']) or ['']
        values['range_topics'] = ParameterValue(topics, value_type=list[str])
    parameters = [existing_path(context, 'params_file'), *filter(None, [values, clock])]
    common = {'namespace': given['namespace'] or None, 'output': 'screen'}
    nodes = [
        Node(
            package=PACKAGE,
            executable=program,
            name=program,
            parameters=parameters,
            on_exit=shut_down_on_failure(program),
            **common,
        )
        for program in programs
    ]
    if flag(context, 'rviz'):
        shown = {'arguments': ['-d', str(view)], 'parameters': [clock] if clock else []}
        nodes.append(Node(package='rviz2', executable='rviz2', **shown, **common))
    return nodes
