"""Publish the estimate as a place on the Earth, and draw the last map pose and the last fix."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from rclpy.node import Node
from sensor_msgs.msg import NavSatFix

from empirical_kf.estimation import Estimate, Estimator, Reading
from empirical_kf.estimation.kernel.protocol import SILENCE
from empirical_kf.estimation.site import MAX_COORDINATE
from empirical_kf.messages.own_outputs import FIXED
from empirical_kf.messages.scene import Scene, Shape
from empirical_kf.sensors.catalogue import find
from empirical_kf.sensors.navsat import messages

#: The colour in which each sensor's last reading is drawn.
_COLOURS = {'map_pose': (0.8, 0.4, 0.9), 'navsat': (0.95, 0.85, 0.2)}


class Localisers:
    """The outputs that go with a map pose and GNSS."""

    def __init__(self, node: Node, estimator: Estimator, base_frame: str) -> None:
        self._estimator, self._base = estimator, base_frame
        self._publisher = node.create_publisher(NavSatFix, 'navsat_filtered', 100)
        self._last: dict[str, Reading] = {}

    def note(self, source: str, reading: Reading) -> None:
        """Keep a measurement, if it is one that is drawn."""
        if source in _COLOURS and find(source).measurement:
            self._last[source] = reading

    def publish(self, estimate: Estimate, stamp: int) -> None:
        """Publish the body's origin, once a datum is known and someone listens. ``stamp`` is ns."""
        if estimate.position is None or not self._publisher.get_subscription_count():
            return
        if (datum := self._estimator.datum()) is None:
            return
        message = NavSatFix()
        message.header.frame_id = self._base
        message.header.stamp.sec, message.header.stamp.nanosec = divmod(stamp, 10**9)
        covariance = datum.to_enu @ estimate.pose_covariance[:3, :3] @ datum.to_enu.T
        messages.write(message, datum.to_geodetic(estimate.position).tolist())
        messages.write_covariance(message, covariance + FIXED * np.eye(3))
        self._publisher.publish(message)

    def shapes(self, scene: Scene) -> Iterator[Shape]:
        """Yield where each sensor puts the body, at its height, with the region it declares."""
        estimate, datum = self._estimator.estimate(), self._estimator.datum()
        if estimate is None or estimate.position is None:
            return
        for name, reading in self._last.items():
            given = np.zeros((2, 2)) if reading.covariance is None else np.array(reading.covariance)
            place, turn = np.array([*reading.values[:2], 0.0]), np.eye(2)
            is_sane = np.abs([*place, *given[:2, :2].flat]).max() < MAX_COORDINATE
            if not is_sane or estimate.time - reading.time > SILENCE:
                continue
            if name == 'navsat':
                if datum is None:
                    continue
                place, turn = datum.to_map(place + [0, 0, datum.altitude]), datum.to_enu[:2, :2]
            place[2], spread = estimate.position[2], np.pad(turn.T @ given[:2, :2] @ turn, (0, 1))
            for index, shape in enumerate(scene.tag(name, place, spread, _COLOURS[name])):
                yield replace(shape, space=name, number=index)
