"""Turn a recording into the messages that a robot's drivers would have sent."""

from __future__ import annotations

import heapq
import math
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
from geometry_msgs.msg import PoseStamped
from sensor_msgs.msg import Imu, Joy, Range

from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation import Recording, Series, Truth
from empirical_kf.estimation.truth import attitude_at
from empirical_kf.fields import put, set_pose, set_stamp, set_vector
from empirical_kf.ros.deserialising import installed_class
from empirical_kf.ros.player.bag_playing import played
from empirical_kf.sensors.catalogue import kind_of
from empirical_kf.sensors.declaration import Sensor
from empirical_kf.sensors.imu import GYRO
from empirical_kf.sensors.uwb import TDOA

TRUTH_TOPIC = 'truth'
#: A time in seconds, a topic and its message.
Event = tuple[float, str, Any]
_FLOAT32_MAX = 3.4e38


class Playback:
    """A recording's messages, on the nodes' default topics.

    Messages that have no stamp are played only ``on_simulated_time``, which then gives theirs.

    Attributes:
        topics: The message type of each topic.
        unplayed: For each sensor whose readings are not played, the reason.
        unfit: For each sensor, how many readings its fields could not hold, as NaN in an integer.
        shift: What is added to the recording's times, s. A stamp of zero would count as missing.
    """

    def __init__(
        self,
        recording: Recording,
        map_frame: str = 'map',
        base_frame: str = 'base_link',
        on_simulated_time: bool = False,
    ) -> None:
        self._recording, self._map, self._base = recording, map_frame, base_frame
        self._tags = sorted({tag for _, tag in recording.ranges.links}) if recording.ranges else []
        truth = recording.truth or Truth()
        parts = [
            recording.ranges,
            recording.differences,
            *recording.readings.values(),
            truth.position,
            truth.attitude,
        ]
        first = min((np.nanmin(part.time) for part in parts if part and len(part.time)), default=1)
        self.shift = 0.0 if first > 0 else float(math.ceil(1 - first))
        self._sensors: list[Sensor] = []
        self.unfit: Counter[str] = Counter()
        self.unplayed = dict.fromkeys(recording.readings, 'they have no message')
        for sensor in sorted(played(recording), key=kind_of):
            if sensor.pose and (reason := self._obstacle(sensor, on_simulated_time)):
                self.unplayed[sensor.name] = reason
            else:
                del self.unplayed[sensor.name]
                self._sensors.append(sensor)
        self.topics = {self._range_topic(tag): Range for tag in self._tags}
        for stream in self._streams():
            for _, topic, message in stream:
                self.topics[topic] = type(message)
                break
        self.unfit.clear()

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

    def _obstacle(self, sensor: Sensor, on_simulated_time: bool) -> str:
        """Return why the messages of a sensor, which may be a user's, cannot be made; or ''."""
        source = sensor.source
        if not (source.fields or source.write):
            return 'a function reads their messages, but cannot make them'
        taken = [TRUTH_TOPIC, TDOA.source.topic, *map(self._range_topic, self._tags)]
        if source.topic in (*taken, *(item.source.topic for item in self._sensors)):
            return f'{source.topic} is the topic of another sensor too'
        try:
            message = installed_class(source.topic, source.type)()
            for path in source.fields:
                put(message, path, 0.0)
        except EmpiricalKfError as error:
            return str(error)
        except (AttributeError, LookupError, TypeError, AssertionError) as error:
            return f'their fields cannot be set in a new {source.type}: {error}'
        if not (hasattr(message, 'header') or on_simulated_time):
            return f'{source.type} has no stamp; set use_sim_time on all the nodes'
        return ''

    def _streams(self) -> list[Iterator[Event]]:
        # The sensors of one source share its messages.
        by_source = {sensor.source: sensor for sensor in self._sensors}
        streams = [
            (self._imu if sensor.source is GYRO.source else self._plain)(sensor)
            for sensor in by_source.values()
        ]
        return [self.truth(), *streams, self._ranges(), self._differences()]

    def _stamped(self, message: Any, time: float, frame: str) -> Any:
        if hasattr(message, 'header'):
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

    def _differences(self) -> Iterator[Event]:
        if pairs := self._recording.differences:
            values = np.clip(pairs.difference, -_FLOAT32_MAX, _FLOAT32_MAX)
            rows = Series(pairs.time, np.column_stack([values, pairs.link]))
            for time, (difference, link) in _rows(rows):
                frame = ','.join(pairs.links[int(link)]).rstrip(',')
                yield time, TDOA.source.topic, self._stamped(Range(range=difference), time, frame)

    def _plain(self, sensor: Sensor) -> Iterator[Event]:
        source, frame = sensor.source, self._map if sensor.reference else self._base
        # Joy is the standard message with a stamp and a list of numbers.
        kind = installed_class(source.topic, source.type) if sensor.quantities else Joy
        write = source.writer and source.writer(self._base)
        series = self._recording.readings[sensor.name]
        for time, (index,) in _rows(Series(series.time, np.arange(len(series.time))[:, None])):
            message, values = self._stamped(kind(), time, frame), series.values[int(index)].tolist()
            if source.write_covariance and series.covariance is not None:
                source.write_covariance(message, series.covariance[int(index)])
            if not sensor.quantities:
                message.axes = values
            elif write:
                write(message, time, values)
            elif source.write:
                source.write(message, values)
            else:
                try:
                    for path, value in zip(source.fields, values):
                        put(message, path, value)
                except (ValueError, OverflowError, AssertionError):
                    self.unfit[sensor.name] += 1
                    continue
            yield time, source.topic, message

    def _imu(self, sensor: Sensor) -> Iterator[Event]:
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
            yield time, sensor.source.topic, message


def _rows(series: Series | None) -> Iterator[tuple[float, list[float]]]:
    if series is not None:
        for index in np.argsort(series.time, kind='stable'):
            if math.isfinite(series.time[index]):
                yield float(series.time[index]), series.values[index].tolist()
