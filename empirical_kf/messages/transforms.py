"""The tree of static transforms, as /tf_static gives it."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.fields import frame_of, read_pose


class StaticTransforms:
    """Frames joined by fixed transforms. As in tf2, a frame has one parent: the newest."""

    def __init__(self) -> None:
        # Imported here and not on first use, when a running node would stall for it.
        from scipy.spatial.transform import Rotation

        self._rotation = Rotation
        self._parents: dict[str, tuple[str, Array, Any]] = {}

    def add(self, message: Any) -> None:
        """Take in a TFMessage or a TransformStamped. Transforms that are not finite are ignored."""
        for transform in getattr(message, 'transforms', [message]):
            position, quaternion = read_pose(transform)
            if np.isfinite([*position, *quaternion]).all():
                self._parents[transform.child_frame_id.lstrip('/')] = (
                    frame_of(transform),
                    np.array(position),
                    self._rotation.from_quat(quaternion),
                )

    def frames(self) -> list[str]:
        """Return the names of all frames."""
        return sorted({*self._parents, *(parent for parent, _, _ in self._parents.values())})

    def lookup(self, parent: str, child: str) -> tuple[Array, Array] | None:
        """Return the position and quaternion of ``child`` in ``parent``, if a chain joins them."""
        above_parent = self._ancestors(parent)
        for frame, (position, rotation) in self._ancestors(child).items():
            if frame in above_parent:
                origin, turn = above_parent[frame]
                return turn.inv().apply(position - origin), (turn.inv() * rotation).as_quat()
        return None

    def angles(self, parent: str, child: str) -> tuple[float, ...] | None:
        """Return the roll, pitch and yaw of ``child`` in ``parent``, as a URDF writes them."""
        found = self.lookup(parent, child)
        if found is None:
            return None
        with warnings.catch_warnings():
            # At 90 degrees of pitch the angles are not unique, but they still give the rotation.
            warnings.simplefilter('ignore')
            return tuple(self._rotation.from_quat(found[1]).as_euler('xyz').tolist())

    def _ancestors(self, frame: str) -> dict[str, tuple[Array, Any]]:
        """Return the pose of ``frame`` in itself and in each frame above it, nearest first."""
        frame = frame.lstrip('/')
        position, rotation = np.zeros(3), self._rotation.identity()
        poses = {}
        while frame not in poses:
            poses[frame] = position, rotation
            if frame in self._parents:
                frame, offset, turn = self._parents[frame]
                position, rotation = offset + turn.apply(position), turn * rotation
        return poses
