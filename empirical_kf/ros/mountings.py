"""Take the sensors' mountings from /tf_static, where the parameters give none."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from empirical_kf.estimation.recording import Points
from empirical_kf.messages import MessageMapper, StaticTransforms
from empirical_kf.ros.base import ALL_LATCHED, BaseNode

try:
    from tf2_msgs.msg import TFMessage
except ImportError:
    TFMessage = None


class Mountings:
    """Follows the static transforms, if tf2_msgs is installed.

    Attributes:
        transforms: The static tree, or None without tf2_msgs.
        parents: The parent of each frame in that tree.
        rotations: The settings that the tree gives, such as ``imu_rotation``.
        tags: The lever arms that it gives, and those that the user gave.
        revision: The mapper's, while `refresh` has nothing to do.
    """

    def __init__(self, node: BaseNode, mapper: MessageMapper, tags: Points) -> None:
        self.transforms = None if TFMessage is None else StaticTransforms()
        self.parents: dict[str, str] = {}
        self.rotations: Mapping[str, Any] = {}
        self.tags = self._given_tags = dict(tags)
        self._mapper = mapper
        self.revision = mapper.revision
        if TFMessage is not None:
            node.listen(TFMessage, '/tf_static', self._add, ALL_LATCHED)

    def refresh(self) -> bool:
        """Look again if a new sensor or transform was seen, and say whether anything changed."""
        is_current, self.revision = self.revision == self._mapper.revision, self._mapper.revision
        if is_current or self.transforms is None:
            return False
        before = self.rotations, self.tags
        self.rotations = self._mapper.mountings(self.transforms)
        self.tags = self._mapper.lever_arms(self.transforms) | self._given_tags
        return (self.rotations, self.tags) != before

    def _add(self, message: Any) -> None:
        if self.transforms is not None:
            self.transforms.add(message)
        for item in message.transforms:
            self.parents[item.child_frame_id.lstrip('/')] = item.header.frame_id.lstrip('/')
        self.revision = -1
