"""Draw the anchors, the ranges, the uncertainty, the body's axes and its vectors for RViz."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from geometry_msgs.msg import Point
from rclpy.node import Node
from visualization_msgs.msg import Marker, MarkerArray

from empirical_kf.arrays import Array
from empirical_kf.estimation import Estimate, Estimator, Range
from empirical_kf.estimation.recording import Points
from empirical_kf.models import rotation
from empirical_kf.ros.fill import ORIGIN, set_pose, set_stamp, set_vector

_ORANGE, _WHITE, _BLUE = (1.0, 0.6, 0.1), (1.0, 1.0, 1.0), (0.2, 0.6, 1.0)
_VECTORS = {
    'magnetometer': (0.9, 0.3, 0.9),
    'sun': (1.0, 0.9, 0.2),
    'accelerometer': (0.2, 0.9, 0.9),
}
#: The chi-square quantile of 95%, by the number of dimensions.
_CHI_SQUARE = {2: 5.991, 3: 7.815}
#: How long a range stays on show, and a marker that is not sent again, s.
_LIFETIME = 1.0
_MAX_LINKS = 256

Colour = Sequence[float]


class Markers:
    """Keeps the last range of each link, and draws only when someone listens."""

    def __init__(self, node: Node, frame: str, anchors: Points) -> None:
        self._publisher = node.create_publisher(MarkerArray, 'markers', 1)
        self._frame, self._anchors = frame, anchors
        self._ranges: dict[tuple[object, object], Range] = {}
        self._fixed: list[Marker] = []
        self.is_watched = False

    def add(self, ranges: Iterable[Range]) -> None:
        """Note a range."""
        if len(self._ranges) > _MAX_LINKS:
            self._ranges.clear()
        self._ranges.update(((item.anchor, item.tag), item) for item in ranges)

    def publish(self, estimator: Estimator, tags: Points) -> None:
        """Publish what there is. The anchors are shown before the filter has started."""
        self.is_watched = bool(self._publisher.get_subscription_count())
        if not self.is_watched:
            return
        self._fixed = self._fixed or list(self._anchor_markers())
        markers = list(self._fixed)
        estimate = estimator.estimate()
        if estimate is not None:
            origin = np.zeros(3) if estimate.position is None else estimate.position
            axes = (
                np.eye(3) if estimate.quaternion is None else rotation.matrix(estimate.quaternion)
            )
            if estimate.position is not None:
                markers.append(self._covariance(estimate))
                markers += self._range_lines(estimate.time, origin, axes, tags)
            if estimate.quaternion is not None:
                markers += self._arrows(origin, axes, estimator)
        if markers:
            self._publisher.publish(MarkerArray(markers=markers))

    def _anchor_markers(self) -> Iterator[Marker]:
        for number, (name, (x, y, z)) in enumerate(self._anchors.items()):
            sphere = self._marker('anchors', number, Marker.SPHERE, (0.2, 0.2, 0.2), _ORANGE)
            label = self._marker(
                'anchor_labels', number, Marker.TEXT_VIEW_FACING, (0.0, 0.0, 0.3), _WHITE
            )
            label.text = str(name)
            sphere.lifetime.sec = label.lifetime.sec = 0
            set_vector(sphere.pose.position, (x, y, z))
            set_vector(label.pose.position, (x, y, z + 0.35))
            yield from (sphere, label)

    def _covariance(self, estimate: Estimate) -> Marker:
        """Return the ellipsoid that holds the position with a probability of 95%."""
        covariance = estimate.pose_covariance[:3, :3]
        variances, axes = np.linalg.eigh(covariance)
        axes[:, 0] *= np.linalg.det(axes)
        quantile = _CHI_SQUARE[3 if covariance[2, 2] else 2]
        diameters = 2 * np.sqrt(np.maximum(quantile * variances, 1e-6))
        marker = self._marker('covariance', 0, Marker.SPHERE, diameters, _BLUE, 0.4)
        set_pose(marker.pose, estimate.position, _quaternion(axes))
        return marker

    def _range_lines(self, time: float, origin: Array, axes: Array, tags: Points) -> list[Marker]:
        """Return lines from each anchor toward its tag, as long as the range that was measured."""
        marker = self._marker('ranges', 0, Marker.LINE_LIST, (0.01, 0.0, 0.0), _ORANGE, 0.6)
        for (name, tag), heard in self._ranges.items():
            anchor = self._anchors.get(str(name))
            if anchor is not None and abs(time - heard.time) < _LIFETIME:
                line = origin + axes @ tags.get(str(tag), ORIGIN) - anchor
                length = math.hypot(*line)
                if length > 0 and 0 < heard.distance < math.inf:
                    marker.points += _points(anchor, anchor + line * heard.distance / length)
        return [marker] if marker.points else []

    def _arrows(self, origin: Array, axes: Array, estimator: Estimator) -> Iterator[Marker]:
        def arrow(space: str, number: int, tip: Array, width: float, *colour: float) -> Marker:
            scale = (width, 2.5 * width, 0.1)
            marker = self._marker(space, number, Marker.ARROW, scale, colour[:3], *colour[3:])
            marker.points = _points(origin, origin + axes @ tip)
            return marker

        for number, axis in enumerate(np.eye(3)):
            yield arrow('body_axes', number, 0.5 * axis, 0.03, *axis)
        for sensor, (measured, predicted) in estimator.directions().items():
            colour = _VECTORS.get(sensor, _WHITE)
            yield arrow(f'{sensor}_measured', 0, measured, 0.012, *colour)
            yield arrow(f'{sensor}_predicted', 0, predicted, 0.04, *colour, 0.35)

    def _marker(
        self,
        space: str,
        number: int,
        shape: int,
        scale: Iterable[float],
        colour: Colour,
        opacity: float = 1.0,
    ) -> Marker:
        # The stamp stays zero, so that RViz takes the newest transform whichever clock it is on.
        marker = Marker(ns=space, id=number, type=shape)
        marker.header.frame_id = self._frame
        set_stamp(marker.lifetime, _LIFETIME)
        set_vector(marker.scale, scale)
        paint = marker.color
        paint.r, paint.g, paint.b, paint.a = map(float, (*colour, opacity))
        return marker


def _points(*places: Iterable[float]) -> list[Point]:
    points = [Point() for _ in places]
    for point, place in zip(points, places):
        set_vector(point, place)
    return points


def _quaternion(axes: Array) -> Array:
    """Return the quaternion of a rotation matrix, without the stall of importing SciPy."""
    products = np.empty((4, 4))
    trace = np.trace(axes)
    products[:3, :3] = axes + axes.T + (1 - trace) * np.eye(3)
    products[3, :3] = products[:3, 3] = (axes - axes.T)[[2, 0, 1], [1, 2, 0]]
    products[3, 3] = 1 + trace
    # Each row is the quaternion times four times one of its own components.
    row = products[np.argmax(np.diag(products))]
    return row / np.linalg.norm(row)
