"""Publish the anchors, the ranges, the uncertainty, the body and its vectors for RViz."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np
from geometry_msgs.msg import Point
from rclpy.node import Node
from std_msgs.msg import ColorRGBA
from visualization_msgs.msg import Marker, MarkerArray

from empirical_kf.estimation import Estimator, Range
from empirical_kf.estimation.recording import Points
from empirical_kf.fields import ORIGIN, set_pose, set_stamp, set_vector
from empirical_kf.messages import scene
from empirical_kf.models import rotation

#: How long a range stays on show, and a marker that is not sent again, s.
_LIFETIME = 1.0
_MAX_LINKS = 256


class Markers:
    """Keeps the last range of each link, and draws only when someone listens.

    Attributes:
        is_watched: Whether someone listened when it last looked.
        scene: Draws at the site's size.
    """

    def __init__(self, node: Node, frame: str, anchors: Points) -> None:
        self.is_watched = False
        self._publisher = node.create_publisher(MarkerArray, 'markers', 1)
        self._frame = frame
        self._ranges: dict[tuple[str, str], Range] = {}
        self._fixed: list[Marker] = []
        self._anchors, self.scene, self._is_outdated = anchors, scene.Scene(anchors), False

    def set_anchors(self, anchors: Points) -> None:
        """Draw other anchors from now on."""
        self._is_outdated, self._fixed = True, []
        self._anchors, self.scene = anchors, scene.Scene(anchors)

    def add(self, ranges: Iterable[Range]) -> None:
        """Note some ranges."""
        if len(self._ranges) > _MAX_LINKS:
            self._ranges.clear()
        self._ranges.update(((str(item.anchor), str(item.tag)), item) for item in ranges)

    def publish(self, shapes: Iterable[scene.Shape]) -> None:
        """Publish the anchors with some shapes, which are not asked for unless someone listens."""
        self.is_watched = bool(self._publisher.get_subscription_count())
        if not self.is_watched:
            return
        self._fixed = self._fixed or [self._marker(shape, 0) for shape in self.scene.anchors()]
        # An anchor that was removed would otherwise stay on show.
        wipe, self._is_outdated = [Marker(action=Marker.DELETEALL)] * self._is_outdated, False
        if markers := [*wipe, *self._fixed, *(self._marker(item, _LIFETIME) for item in shapes)]:
            self._publisher.publish(MarkerArray(markers=markers))

    def robot(self, estimator: Estimator, tags: Points) -> Iterator[scene.Shape]:
        """Yield the shapes of one body, its ranges and its vectors."""
        if (estimate := estimator.estimate()) is None:
            return
        position, turn, covariance = (
            estimate.position,
            estimate.quaternion,
            estimate.pose_covariance,
        )
        if position is None:
            if turn is not None:
                yield from scene.body(turn, covariance[3:, 3:])
                yield from scene.vectors(turn, estimator.directions())
            return
        yield from self.scene.robot(position, covariance[:3, :3], turn)
        axes, trust = (
            np.eye(3) if turn is None else rotation.matrix(turn),
            estimator.range_trust(),
        )
        yield from self.scene.ranges(
            (
                self._anchors[anchor],
                position + axes @ tags.get(tag, ORIGIN),
                latest.distance,
                # The Estimator leaves a robot's only tag unnamed.
                trust.get((anchor, tag), trust.get((anchor, ''))),
            )
            for (anchor, tag), latest in self._ranges.items()
            if anchor in self._anchors and abs(estimate.time - latest.time) < _LIFETIME
        )
        if turn is not None:
            yield from self.scene.vectors(position, turn, estimator.directions())

    def _marker(self, shape: scene.Shape, lifetime: float) -> Marker:
        # The stamp stays zero, so that RViz takes the newest transform whichever clock it is on.
        marker = Marker(ns=shape.space, id=shape.number, type=shape.kind, text=shape.text)
        marker.header.frame_id = self._frame
        set_stamp(marker.lifetime, lifetime)
        set_vector(marker.scale, shape.scale)
        set_pose(marker.pose, shape.position, shape.quaternion)
        marker.color = _colour([*shape.colour, shape.opacity])
        marker.colors = list(map(_colour, shape.colours))
        marker.points = [Point(x=x, y=y, z=z) for x, y, z in np.array(shape.points, float).tolist()]
        return marker


def _colour(parts: Iterable[float]) -> ColorRGBA:
    red, green, blue, opacity = map(float, parts)
    return ColorRGBA(r=red, g=green, b=blue, a=opacity)
