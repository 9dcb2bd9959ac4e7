"""Turn a recording into the messages that a robot's drivers would have sent."""

from __future__ import annotations

import heapq
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from geometry_msgs.msg import PoseStamped, Vector3Stamped
from nav_msgs.msg import Odometry
from sensor_msgs.msg import Imu, Joy, MagneticField, Range

from empirical_kf.estimation import Recording, Series, Truth
from empirical_kf.estimation.truth import attitude_at
from empirical_kf.files.messages import SOURCES
from empirical_kf.ros.message_fields import set_pose, set_stamp, set_vector

TRUTH_TOPIC = 'truth'
#: A time in seconds, a topic and its message.
Event = tuple[float, str, Any]
_FLOAT32_MAX = 3.4e38


class Playback:
    """A recording's messages, on the nodes' default topics.

    Attributes:
        topics: The message type of each topic.
        shift: What is added to the recording's times, s. A stamp of zero would count as missing.
    """

    def __init__(
        self, recording: Recording, map_frame: str = 'map', base_frame: str = 'base_link'
    ) -> None:
        self._recording, self._map, self._base = recording, map_frame, base_frame
        self._tags = sorted({tag for _, tag in recording.ranges.links}) if recording.ranges else []
        truth = recording.truth or Truth()
        parts = [recording.ranges, *recording.readings.values(), truth.position, truth.attitude]
        first = min((np.nanmin(part.time) for part in parts if part and len(part.time)), default=1)
        self.shift = 0.0 if first > 0 else float(math.ceil(1 - first))
        self.topics = {self._range_topic(tag): Range for tag in self._tags}
        for stream in self._streams():
            for _, topic, message in stream:
                self.topics[topic] = type(message)
                break

    def __iter__(self) -> Iterator[Event]:
        """Yield every message in order of time, and within one time in the order of `replay`."""
        return heapq.merge(*self._streams(), key=lambda event: event[0])

    def truth(self, step: float = 0.0) -> Iterator[Event]:
        """Yield the reference poses, ``step`` apart or more. An unknown attitude is all zeros."""
        truth = self._recording.truth or Truth()
        series = truth.position or truth.attitude
        if series is None:
            return
        place = truth.position.values if truth.position else np.zeros((len(series.time), 3))
        rows = np.column_stack([place, attitude_at(truth, series.time)])
        last = -math.inf
        for time, row in _rows(Series(series.time, rows)):
            if math.isfinite(row[0] + row[1]) and time >= last + step:
                last = time
                message = self._stamped(PoseStamped(), time, self._map)
                known = np.nan_to_num(row)
                set_pose(message.pose, known[:3], known[3:])
                yield time, TRUTH_TOPIC, message

    def _streams(self) -> list[Iterator[Event]]:
        return [
            self.truth(),
            self._vectors('field_reference', MagneticField, 'magnetic_field', self._map),
            self._vectors('sun_reference', Vector3Stamped, 'vector', self._map),
            self._imu(),
            self._odometry(),
            self._vectors('magnetometer', MagneticField, 'magnetic_field', self._base),
            self._vectors('sun', Vector3Stamped, 'vector', self._base),
            self._photodiodes(),
            self._ranges(),
        ]

    def _stamped(self, message: Any, time: float, frame: str) -> Any:
        set_stamp(message.header.stamp, time + self.shift)
        message.header.frame_id = frame
        return message

    def _range_topic(self, tag: str) -> str:
        return f'uwb/tag_{tag}/range' if len(self._tags) > 1 else 'uwb/range'

    def _ranges(self) -> Iterator[Event]:
        ranges = self._recording.ranges
        if ranges is None:
            return
        rows = np.column_stack([np.clip(ranges.distance, -_FLOAT32_MAX, _FLOAT32_MAX), ranges.link])
        for time, (distance, link) in _rows(Series(ranges.time, rows)):
            anchor, tag = ranges.links[int(link)]
            message = self._stamped(Range(range=distance), time, anchor)
            yield time, self._range_topic(tag), message

    def _vectors(self, sensor: str, kind: type, field: str, frame: str) -> Iterator[Event]:
        for time, values in _rows(self._recording.readings.get(sensor)):
            message = self._stamped(kind(), time, frame)
            set_vector(getattr(message, field), values)
            yield time, SOURCES[sensor].default_topic, message

    def _photodiodes(self) -> Iterator[Event]:
        # Joy is the standard message with a stamp and a list of numbers.
        if 'sun' not in self._recording.readings:
            for time, values in _rows(self._recording.readings.get('photodiodes')):
                message = self._stamped(Joy(axes=values), time, self._base)
                yield time, SOURCES['sun'].default_topic, message

    def _imu(self) -> Iterator[Event]:
        parts = {'gyro': 'angular_velocity', 'accelerometer': 'linear_acceleration'}
        rows = {name: dict(_rows(self._recording.readings.get(name))) for name in parts}
        for time in sorted(rows['gyro'].keys() | rows['accelerometer'].keys()):
            message = self._stamped(Imu(), time, self._base)
            message.orientation_covariance[0] = -1.0
            for name, field in parts.items():
                if time in rows[name]:
                    set_vector(getattr(message, field), rows[name][time])
                else:
                    getattr(message, f'{field}_covariance')[0] = -1.0
            yield time, SOURCES['imu'].default_topic, message

    def _odometry(self) -> Iterator[Event]:
        place, yaw, last = 0j, 0.0, None
        for time, (forward, left, turn) in _rows(self._recording.readings.get('odometry')):
            if last is not None and math.isfinite(forward + left + turn):
                middle = yaw + turn * (time - last) / 2
                heading = complex(math.cos(middle), math.sin(middle))
                place += heading * complex(forward, left) * (time - last)
                yaw += turn * (time - last)
            last = time
            message = self._stamped(Odometry(child_frame_id=self._base), time, 'odom')
            quaternion = (0, 0, math.sin(yaw / 2), math.cos(yaw / 2))
            set_pose(message.pose.pose, (place.real, place.imag, 0), quaternion)
            set_vector(message.twist.twist.linear, (forward, left, 0))
            set_vector(message.twist.twist.angular, (0, 0, turn))
            yield time, SOURCES['odometry'].default_topic, message


def _rows(series: Series | None) -> Iterator[tuple[float, list[float]]]:
    if series is not None:
        for index in np.argsort(series.time, kind='stable'):
            if math.isfinite(series.time[index]):
                yield float(series.time[index]), series.values[index].tolist()
