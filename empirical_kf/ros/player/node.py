"""player_node: a recording or a simulation in, sensors' messages and the ground truth out."""

from __future__ import annotations

import math
import time
from itertools import islice
from typing import Any

from geometry_msgs.msg import Quaternion
from nav_msgs.msg import Path
from rclpy.duration import Duration
from rclpy.exceptions import InvalidTopicNameException
from rosgraph_msgs.msg import Clock

from empirical_kf import files
from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation import Recording
from empirical_kf.fields import exact_stamp, set_stamp
from empirical_kf.files.settings import TableSettings
from empirical_kf.messages import MessageSettings, read_pose
from empirical_kf.ros.arguments import Files
from empirical_kf.ros.base import LATCHED, BaseNode
from empirical_kf.ros.inbox import DEPTH
from empirical_kf.ros.player.playback import TRUTH_TOPIC, Playback
from empirical_kf.ros.settings import FilterNodeSettings, OutputSettings, PlayerNodeSettings
from empirical_kf.ros.trail import Trail
from empirical_kf.simulation import simulate_uwb
from empirical_kf.simulation.satellite import simulate_satellite

#: Once one topic has its listeners, the others are given this long to be discovered, s.
_SETTLING = 1.0
#: How long it plays between two looks at its services, s.
_SPELL = 0.02
#: A simulation's stamps leap by this much on each loop, since tf2 refuses old ones, s. It is more
#: than the filter bridges, and than noise_model_node remembers.
_LEAP = 10_000.0
_PATH_STEP, _PATH_LENGTH = 0.2, 3000


class PlayerNode(BaseNode):
    """Waits for its listeners, plays, and ends."""

    FIXED_WAIT = 0.0

    def __init__(self, parameter_files: Files) -> None:
        super().__init__('player_node', parameter_files, [PlayerNodeSettings, TableSettings])
        self._own = PlayerNodeSettings.from_parameters(self.values)
        recording = self._recording()
        for note in recording.notes:
            self.get_logger().warning(note)
        shown = OutputSettings.from_parameters(self.values)
        base_frame = MessageSettings.from_parameters(self.values).base_frame
        self._playback = Playback(recording, shown.map_frame, base_frame, self.on_simulated_time)
        for name, reason in self._playback.unplayed.items():
            self.get_logger().warning(f'the {name} readings are not played: {reason}')
        self._events = iter(self._playback)
        self._next = next(self._events, None)
        if self._next is None:
            raise EmpiricalKfError(f'{recording.name} holds nothing to play')
        self._first, self._start = self._next[0], math.inf
        try:
            self._outputs = {
                topic: self.create_publisher(kind, topic, DEPTH)
                for topic, kind in self._playback.topics.items()
            }
        except InvalidTopicNameException as error:
            raise EmpiricalKfError(f'{recording.name}: rename the tag, since {error}') from None
        self._clock_out = (
            self.create_publisher(Clock, '/clock', 10) if self.on_simulated_time else None
        )
        self._trail = None
        if recording.truth and recording.truth.position:
            self._publish_path()
            length = FilterNodeSettings.from_parameters(self.values).path_length
            self._trail = Trail(self, 'recent_truth', shown.map_frame, length)
            self.every(Trail.PERIOD, self._trail.publish)
        topics = ', '.join(output.topic_name for output in self._outputs.values())
        self.get_logger().info(f'ready to play {recording.name} on {topics}; waiting for listeners')

    def turn(self, wait: float = math.inf) -> None:
        """Answer any request, then play for a moment, and let signals have their turn."""
        super().turn()
        now = time.monotonic()
        until = now + _SPELL
        if self._start == math.inf and self._has_listeners():
            self._start = now + _SETTLING
            self.get_logger().info('playing')
        # The clock goes back in the pause between two loops, while no transform is on its way.
        if self._clock_out and now > self._start - _SETTLING / 2:
            tick, played = Clock(), max(now - self._start, 0.0) * self._own.playback_rate
            set_stamp(tick.clock, self._first + self._playback.shift + played)
            self._clock_out.publish(tick)
        while self._next is not None and now < until:
            stamp, topic, message = self._next
            due = self._start + (stamp - self._first) / self._own.playback_rate
            if due > now:
                time.sleep(min(due, until) - now)
            else:
                self._outputs[topic].publish(message)
                if topic == TRUTH_TOPIC and self._trail:
                    self._trail.add(exact_stamp(message), read_pose(message)[0], None)
                self._next = next(self._events, None)
            now = time.monotonic()
        if self._next is None:
            self._end()

    def _recording(self) -> Recording:
        own = self._own
        if own.recording:
            say: Any = self.get_logger().info
            return files.read_recording(own.recording, self.values, notify=say)
        if own.simulation == 'satellite':
            return simulate_satellite(own.simulation_seed, own.simulation_duration)
        height = self.values.get('tag_height')
        return simulate_uwb(own.simulation_seed, own.simulation_duration, tag_height=height)

    def _has_listeners(self) -> bool:
        return any(
            output.get_subscription_count() >= self._own.playback_listeners
            for topic, output in self._outputs.items()
            if topic != TRUTH_TOPIC
        )

    def _publish_path(self) -> None:
        path = Path()
        for _, _, pose in islice(self._playback.truth(_PATH_STEP), _PATH_LENGTH):
            path.header.frame_id, pose.pose.orientation = pose.header.frame_id, Quaternion()
            path.poses.append(pose)
        self.create_publisher(Path, 'truth_path', LATCHED).publish(path)

    def _end(self) -> None:
        for name, count in self._playback.unfit.items():
            self.warn_once(f'left out {count} {name} readings that their message cannot hold')
        self._playback.unfit.clear()
        if self._own.playback_loop:
            if self._trail:
                self._trail.clear()
            # A recording keeps its stamps, which may be the UTC of an orbit.
            if not self._own.recording:
                self._playback.shift += _LEAP
            self._events = iter(self._playback)
            self._next, self._start = next(self._events), time.monotonic() + _SETTLING
            return
        for output in self._outputs.values():
            output.wait_for_all_acked(Duration(seconds=5))
        self.get_logger().info('played to the end')
        self.finished = True
