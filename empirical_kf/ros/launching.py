"""What the launch files share: their arguments, and the nodes that those describe."""

from __future__ import annotations

import atexit
import importlib.util
import re
import shutil
import tempfile
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

from ament_index_python.packages import get_package_share_directory
from launch.actions import DeclareLaunchArgument, OpaqueFunction
from launch.launch_description import LaunchDescription
from launch.utilities.type_utils import get_typed_value
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterValue

from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation.recording import Points
from empirical_kf.files import read_anchors
from empirical_kf.ros.arguments import values_for
from empirical_kf.ros.filter import rviz_view

PACKAGE = 'empirical_kf'
NODES = ('noise_model_node', 'filter_node')
#: The arguments that override a parameter: its name, and what they mean.
_OVERRIDES = {
    'model': ('model_file', 'A model from `empirical-kf fit`.'),
    'anchors_file': ('anchors_file', "A table or YAML file of the anchors' positions."),
    'tag_height': ('tag_height', "The tag's height in metres, for planar positioning."),
    'initial_position': ('initial_position', 'Near where the robot starts: [x,y,z] in metres.'),
    'initial_yaw': ('initial_yaw', "The robot's yaw at the start, in radians."),
    'output_rate': ('output_rate', 'Publish this often a second, predicted to the present.'),
    'state_file': ('state_file', 'Where the pose and the calibration are kept between runs.'),
    'range_topics': ('range_topics', "The driver's topic of ranges, a pattern, or a list [a,b]."),
    'tag': ('tag', 'Use only the ranges of the tag with this id.'),
    'gyro_scale': ('gyro_scale', "Radians a second in one unit of the gyro's readings."),
    'accelerometer_scale': ('accelerometer_scale', "m/s² in one unit of the accelerometer's."),
    'tle_file': ('tle_file', 'A file that holds the orbit, as a TLE or an OMM.'),
}
_LISTS = ('range_topics', 'initial_position')
IMU = ('gyro_scale', 'accelerometer_scale')
_SERVICE = ('initial_yaw', 'output_rate', 'state_file')
UWB = ('anchors_file', 'tag_height', 'initial_position', 'range_topics', 'tag', *IMU, *_SERVICE)


class Launch:
    """One launch's arguments, and the makers of its nodes.

    Attributes:
        namespace: The nodes', as '/robot' or ''.
        tf_topic: Where transforms go.
    """

    def __init__(self, context: Any, overrides: Sequence[str], view: Path) -> None:
        self.context, self._view = context, view
        self.given = given = context.launch_configurations
        # An including launch may have pushed a namespace, which launch_ros puts before ours.
        outer = '' if given['namespace'].startswith('/') else given.get('ros_namespace', '')
        self.namespace = ''.join(
            f'/{part}' for part in re.findall(r'\w+', f'{outer}/{given["namespace"]}')
        )
        is_own = self.flag('namespace_tf')
        self.tf_topic = f'{self.namespace}/tf' if is_own else '/tf'
        self._remappings = [('/tf', 'tf'), ('/tf_static', 'tf_static')] if is_own else []
        self._clock = {'use_sim_time': self.flag('use_sim_time')} if given['use_sim_time'] else {}
        self._overrides = {
            _OVERRIDES[name][0]: (re.findall(r"""[^][,'"\s]+""", given[name]) or [''])
            if name in _LISTS
            else given[name]
            for name in overrides
            if given[name]
        }

    @cached_property
    def folder(self) -> Path:
        """A folder that is removed when the launch ends."""
        folder = tempfile.mkdtemp(prefix='empirical_kf_')
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
        return Path(folder)

    def path(self, name: str) -> Path:
        """Return the absolute path that an argument gives. Launch itself skips a missing file."""
        text = self.given[name]
        path = Path(text).expanduser().absolute()
        if not (text and path.exists()):
            raise EmpiricalKfError(f'{name}:={text} does not exist')
        return path

    def flag(self, name: str) -> bool:
        """Return an argument that is true or false."""
        text = self.given[name]
        try:
            return get_typed_value({'1': 'true', '0': 'false'}.get(text, text), bool)
        except ValueError:
            raise EmpiricalKfError(f'{name}:={text} must be true or false') from None

    def values(self, program: str = 'filter_node') -> dict[str, Any]:
        """Return the parameters that a node would get."""
        in_file = values_for(str(self.path('params_file')), f'{self.namespace}/{program}')
        return in_file | self._overrides | self._clock

    def node(self, program: str, file: Path | None = None, **options: Any) -> Node:
        """Return one of the package's nodes. A ``file`` replaces all the user's parameters."""
        # As text, or launch would read a path or a topic as YAML.
        values = {
            name: ParameterValue(value, value_type=str if isinstance(value, str) else list[str])
            for name, value in self._overrides.items()
        }
        own = [str(self.path('params_file')), *filter(None, [values, self._clock])]
        usual: dict[str, Any] = {
            'package': PACKAGE,
            'executable': program,
            'on_exit': failure(program),
        }
        return self._node(name=program, parameters=[str(file)] if file else own, **usual | options)

    def rviz(
        self,
        anchors: Points | None = None,
        view: str = '',
        program: str = 'filter_node',
        **options: Any,
    ) -> list[Node]:
        """Return RViz, if it is asked for, with ``anchors`` or else the parameters' in view."""
        if not self.flag('rviz'):
            return []
        values = self.values(program)
        with suppress(EmpiricalKfError):  # filter_node says what is wrong.
            anchors = anchors or read_anchors(values)
        source = self._view.with_name(view or self._view.name)
        text = source.read_text('utf-8')
        frame = str(values.get('map_frame', 'map')).lstrip('/')
        shown = source
        if anchors or frame != 'map':
            shown = self.folder / source.name
            shown.write_text(rviz_view.fitted(text, anchors or {}, frame), 'utf-8')
        clock = [{'use_sim_time': values['use_sim_time']}] if 'use_sim_time' in values else []
        options |= {'arguments': ['-d', str(shown)], 'parameters': clock}
        return [self._node(package='rviz2', executable='rviz2', **options)]

    def _node(self, remappings: Sequence[tuple[str, str]] = (), **options: Any) -> Node:
        return Node(
            namespace=self.given['namespace'] or None,
            remappings=[*self._remappings, *remappings],
            output='screen',
            **options,
        )


def robot(launch: Launch) -> list[Any]:
    """Return both nodes and, on request, RViz."""
    return [*map(launch.node, NODES), *launch.rviz()]


def demo(launch: Launch) -> list[Any]:
    """Return the same, with player_node."""
    return [*robot(launch), launch.node('player_node')]


def drone(launch: Launch) -> list[Any]:
    """Return the same as `robot`, with an output turned to the autopilot."""
    rule = ('pose', 'mavros/vision_pose/pose_cov')
    if launch.given['autopilot'] == 'px4':
        rule = ('vehicle_visual_odometry', 'fmu/in/vehicle_visual_odometry')
        if importlib.util.find_spec('px4_msgs') is None:
            raise EmpiricalKfError(
                "px4_msgs is not installed; build the branch of your autopilot's release and "
                'source its workspace, or launch with autopilot:=mavros'
            )
    filter_node = launch.node('filter_node', remappings=[rule])
    return [launch.node('noise_model_node'), filter_node, *launch.rviz()]


def fleet(launch: Launch) -> list[Any]:
    """Return fleet_node and, on request, RViz."""
    return [launch.node('fleet_node'), *launch.rviz(program='fleet_node')]


def describe(
    config: str,
    view: str,
    overrides: Sequence[str] = (),
    *,
    actions: Callable[[Launch], list[Any]] = robot,
    use_sim_time: str = '',
    extra: Sequence[Any] = (),
) -> LaunchDescription:
    """Return a launch with the arguments that all have.

    Args:
        config: The file in config/ that ``params_file`` defaults to.
        view: RViz's file in config/.
        overrides: Further arguments that override parameters.
        actions: Gives what is started.
        use_sim_time: That argument's default. Empty leaves it to the parameter file.
        extra: More arguments.
    """
    folder = Path(get_package_share_directory(PACKAGE), 'config')
    overrides = ['model', *overrides]
    arguments = {
        'namespace': ('', 'Of the nodes, and so of their topics and services.'),
        'namespace_tf': ('false', 'true: use tf and tf_static in that namespace, as Nav2 does.'),
        'params_file': (str(folder / config), 'Parameters. The other arguments override them.'),
        **{name: ('', _OVERRIDES[name][1]) for name in overrides},
        'use_sim_time': (use_sim_time, 'true: take the time from /clock.'),
        'rviz': ('false', 'true: start RViz.'),
    }
    return LaunchDescription(
        [
            *(
                DeclareLaunchArgument(name, default_value=default, description=text)
                for name, (default, text) in arguments.items()
            ),
            *extra,
            OpaqueFunction(
                function=lambda context: actions(Launch(context, overrides, folder / view))
            ),
        ]
    )


def failure(name: str) -> Callable[[Any, Any], Any]:
    """Return an ``on_exit`` that ends the launch if a program fails.

    Only an exception gives `ros2 launch` a status other than 0.
    """

    def on_exit(event: Any, context: Any) -> None:
        if event.returncode and not context.is_shutdown:
            raise EmpiricalKfError(f'{name} failed; its last lines above say why')

    return on_exit
