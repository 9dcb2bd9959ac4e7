"""Pass a bag's transforms on to /tf, less those with which a recorded localiser placed the robot.

They share their topic with the odometry's and the joints', so `ros2 bag play` cannot leave them
out. bag.launch.py starts this node.
"""

from __future__ import annotations

import sys
from itertools import compress

from rclpy.serialization import deserialize_message

from empirical_kf.messages import MessageSettings
from empirical_kf.ros.arguments import Files
from empirical_kf.ros.base import ALL_LATCHED, BaseNode
from empirical_kf.ros.deserialising import deserialiser
from empirical_kf.ros.inbox import Inbox
from empirical_kf.ros.mountings import TFMessage
from empirical_kf.ros.player.bag_playing import RECORDED
from empirical_kf.ros.process import run
from empirical_kf.ros.settings import OutputSettings

_MAX_FRAMES = 10_000


class TfRelay(BaseNode):
    """Leaves out each transform from the world frame into the tree that holds the body."""

    def __init__(self, parameter_files: Files) -> None:
        super().__init__('tf_relay', parameter_files, [], fast=True)
        self._map = OutputSettings.from_parameters(self.values).map_frame.lstrip('/')
        self._base = MessageSettings.from_parameters(self.values).base_frame.lstrip('/')
        self._parents: dict[str, str] = {}
        self._read = deserialiser(TFMessage)
        self._publisher = self.create_publisher(TFMessage, '/tf', 1000)
        self.listen(TFMessage, '/tf_static', self._learn, ALL_LATCHED)
        Inbox(self).subscribe(TFMessage, f'{RECORDED}/tf', self._relay)
        self.get_logger().info('ready')

    def _learn(self, message: TFMessage) -> None:
        for item in message.transforms:
            if len(self._parents) < _MAX_FRAMES:
                self._parents[item.child_frame_id.lstrip('/')] = item.header.frame_id.lstrip('/')

    def _relay(self, data: bytes, arrived: float) -> None:
        try:
            message = self._read(data)
        except ValueError:
            self.warn_once('a message of transforms is damaged; such ones are skipped')
            return
        self._learn(message)
        # REP 105's name counts before the odometry is received, and where it has only a topic.
        tree, frame = {self._base.rpartition('/')[0] + '/odom', 'odom'}, self._base
        for _ in range(len(self._parents) + 1):
            tree.add(frame)
            if (frame := self._parents.get(frame, self._map)) == self._map:
                break
        kept = [
            item.header.frame_id.lstrip('/') != self._map
            or item.child_frame_id.lstrip('/') not in tree
            for item in message.transforms
        ]
        if all(kept):
            self._publisher.publish(data)
        elif any(kept):
            whole = deserialize_message(data, TFMessage).transforms
            self._publisher.publish(TFMessage(transforms=list(compress(whole, kept))))


if __name__ == '__main__':
    sys.exit(run('empirical_kf.ros.player.tf_relay', 'TfRelay'))
