"""What bag.launch.py starts: the nodes, and `ros2 bag play` or else player_node."""

from __future__ import annotations

import json
import sys
from pathlib import Path
from typing import Any

from launch.actions import (
    ExecuteProcess,
    OpaqueFunction,
    RegisterEventHandler,
    Shutdown,
    TimerAction,
)
from launch.event_handlers import OnProcessIO
from launch.logging import get_logger

from empirical_kf.estimation.declared_settings import Declaration
from empirical_kf.ros.launching import NODES, Launch, failure
from empirical_kf.ros.player import bag_playing
from empirical_kf.ros.settings import NoiseModelNodeSettings, OutputSettings, PlayerNodeSettings

#: How long the nodes are given to finish with the last messages, s.
_GRACE = 1.0
#: How long filter_node is awaited, should its log be turned down, s.
_PATIENCE = 30.0
_DELAY = Declaration(float, 0.0, '', 's', (0.0, 3600.0))
_FRAMES = ('map_frame', 'base_frame')
_RESUME = ['ros2', 'service', 'call', '/rosbag2_player/resume', 'rosbag2_interfaces/srv/Resume']


class _Ending:
    """Ends the launch once the player has ended, and RViz too if it was started."""

    def __init__(self, launch: Launch) -> None:
        self._running = 1 + launch.flag('rviz')

    def player(self, event: Any, context: Any) -> Any:
        failure('the player')(event, context)
        return self.viewer(event, context)

    def viewer(self, event: Any, context: Any) -> Any:
        self._running -= 1
        if self._running or context.is_shutdown:
            return None
        return TimerAction(period=_GRACE, actions=[Shutdown(reason='the bag has ended')])


def play(launch: Launch) -> list[Any]:
    """Return the nodes, a player that can open the bag, and RViz on request."""
    path, values = launch.path('bag'), launch.values()
    rate = PlayerNodeSettings.declarations()['playback_rate'].check('rate', launch.given['rate'])
    topics = bag_playing.playable_topics(path)
    # The nodes cannot take the anchors from topics, so such a bag is read beforehand.
    if topics is None or 'anchor_topics' in values:
        return _through_player_node(launch, path, rate)
    return _through_ros2_bag(launch, path, topics)


def _through_ros2_bag(launch: Launch, path: Path, topics: set[str]) -> list[Any]:
    ending, actions = _Ending(launch), list(map(launch.node, NODES))
    is_relayed = OutputSettings.from_parameters(launch.values()).publish_transform and bool(
        topics & {'/tf', launch.tf_topic}
    )
    if is_relayed:
        file = _parameter_file(launch, 'tf_relay', _chosen(launch.values(), *_FRAMES))
        program = {'package': None, 'executable': sys.executable, 'exec_name': 'tf_relay'}
        arguments = ['-m', 'empirical_kf.ros.player.tf_relay']
        actions.append(launch.node('tf_relay', file, arguments=arguments, **program))
    # A list, and no shell, so that a path is never read as a command.
    command = ['ros2', 'bag', 'play', str(path), *bag_playing.quiet_options()]
    # Messages with no stamp take their time from the clock, so it must tick finely.
    command += [] if '/clock' in topics else ['--clock', '200']
    # Its own --delay would come again on each loop.
    command += ['--rate', launch.given['rate'], '--start-paused']
    command += ['--loop'] if launch.flag('loop') else []
    rules = bag_playing.remappings(launch.namespace, launch.tf_topic if is_relayed else None)
    player = ExecuteProcess(
        cmd=[*command, '--remap', *rules], output='screen', on_exit=ending.player
    )
    start = _start(
        actions[NODES.index('filter_node')], _DELAY.check('delay', launch.given['delay'])
    )
    return [*start, *actions, player, *launch.rviz(on_exit=ending.viewer)]


def _start(filter_node: Any, delay: float) -> list[Any]:
    """Return the actions that unpause `ros2 bag play`, ``delay`` after filter_node is ready."""
    resume = ExecuteProcess(cmd=_RESUME, name='resume', on_exit=failure('ros2 service call'))
    pending = [TimerAction(period=delay, actions=[resume])]

    def once(_: Any) -> Any:
        return [pending.pop()] if pending else None

    def on_output(event: Any) -> Any:
        return once(event) if b'ready, with' in event.text else None

    return [
        RegisterEventHandler(
            OnProcessIO(target_action=filter_node, on_stdout=on_output, on_stderr=on_output)
        ),
        TimerAction(period=_PATIENCE, actions=[OpaqueFunction(function=once)]),
    ]


def _through_player_node(launch: Launch, path: Path, rate: float) -> list[Any]:
    ending, values, say = _Ending(launch), launch.values(), get_logger('bag.launch.py').info
    say(f'reading {path}, for player_node to play')
    prepared = bag_playing.prepare(path, values, launch.folder / 'track', say)
    actions = [
        launch.node(name, _parameter_file(launch, name, prepared.parameters(launch.values(name))))
        for name in NODES
    ]
    learner = NoiseModelNodeSettings.from_parameters(launch.values('noise_model_node'))
    playing = {
        **_chosen(values, *_FRAMES, 'use_sim_time', 'path_length', 'sensor_files'),
        'recording': str(prepared.folder),
        'playback_rate': rate,
        'playback_loop': launch.flag('loop'),
        'playback_listeners': 2 if learner.history else 1,
    }
    player = launch.node(
        'player_node',
        _parameter_file(launch, 'player_node', playing),
        remappings=[('uwb/range', prepared.tag_topic)] if prepared.tag_topic else [],
        on_exit=ending.player,
    )
    view = '' if prepared.recording.ranges or prepared.recording.differences else 'attitude.rviz'
    return [*actions, player, *launch.rviz(prepared.recording.anchors, view, on_exit=ending.viewer)]


def _chosen(values: dict[str, Any], *names: str) -> dict[str, Any]:
    return {name: values[name] for name in names if name in values}


def _parameter_file(launch: Launch, program: str, values: dict[str, Any]) -> Path:
    path = launch.folder / f'{program}.yaml'
    values = {'use_sim_time': False, **values}
    path.write_text(json.dumps({'/**': {'ros__parameters': values}}, ensure_ascii=False), 'utf-8')
    return path
