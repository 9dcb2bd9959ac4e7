"""Keep what was lately received, and make a recording of it. This module needs no ROS."""

from __future__ import annotations

import math
import statistics
from collections import defaultdict, deque
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.estimation import (
    Difference,
    Differences,
    Range,
    Ranges,
    Reading,
    Recording,
    Series,
    Truth,
)
from empirical_kf.estimation.recording import Points, flattened, unflattened
from empirical_kf.messages.poses import Pose
from empirical_kf.sensors.catalogue import SENSORS

#: The most measurements and reference poses kept, whatever their rate: about 60 MB.
MAX_ITEMS = 300_000
#: The present is the median of this many stamps, so that one outlying stamp discards nothing.
_WITNESSES = 21
#: A fall of one sensor's present by this much means that a bag looped or a simulation restarted, s.
_RESTART = 1.0
#: A reference that still holds is put this long before all else, s.
_BEFORE = 1e-3

_REFERENCES = {sensor.name for sensor in SENSORS if sensor.reference}

Item = Range | Difference | Reading | Pose


class History:
    """The last ``span`` seconds of measurements and reference poses."""

    def __init__(self, span: float) -> None:
        self._span = span
        self._items: deque[Item] = deque()
        self._stamps: dict[object, list[float]] = defaultdict(list)
        self._presents: dict[object, float] = {}
        self._references: dict[str, Reading] = {}

    def add(self, item: Item) -> None:
        """Keep one more, and forget what is too old."""
        if len(self._items) == MAX_ITEMS:
            self._forget_oldest()
        self._items.append(item)
        # Each sensor is compared only with itself, since the ground truth may run on another clock.
        sensor = item.sensor if isinstance(item, Reading) else type(item)
        if (present := self._witness(sensor, item.time)) is not None:
            if present < self._presents.get(sensor, -math.inf) - _RESTART:
                self._stamps.clear()
                self._presents.clear()
                while self._items:
                    self._forget_oldest()
            self._presents[sensor] = present
        if (present := self._witness('all', item.time)) is not None:
            while self._items and abs(self._items[0].time - present) > self._span:
                self._forget_oldest()

    def items(self) -> list[Item]:
        """Return a copy of what is kept, after the references that held when it began."""
        if not self._items:
            return []
        start = self._items[0].time - _BEFORE
        return [*(replace(item, time=start) for item in self._references.values()), *self._items]

    def _witness(self, group: object, time: float) -> float | None:
        """Note a stamp, and return the group's present each time that there are enough."""
        self._stamps[group].append(time)
        if len(self._stamps[group]) < _WITNESSES:
            return None
        return statistics.median(self._stamps.pop(group))

    def _forget_oldest(self) -> None:
        item = self._items.popleft()
        if isinstance(item, Reading) and item.sensor in _REFERENCES:
            self._references[item.sensor] = item


def as_recording(items: Sequence[Item], anchors: Points, tags: Points) -> Recording:
    """Return the items as a recording, which has ground truth if there are poses among them."""
    links: dict[tuple[str, str], int] = {}
    pairs: dict[tuple[str, str, str], int] = {}
    ranges, differences, poses = [], [], []
    readings: dict[tuple[str, int], list[Any]] = defaultdict(list)
    for item in items:
        if isinstance(item, Range):
            link = links.setdefault((str(item.anchor), str(item.tag)), len(links))
            ranges.append((item.time, item.distance, link))
        elif isinstance(item, Difference):
            pair = str(item.anchor), str(item.reference), str(item.tag)
            differences.append((item.time, item.difference, pairs.setdefault(pair, len(pairs))))
        elif isinstance(item, Reading):
            readings[item.sensor, len(item.values)].append((item.time, *flattened(item)))
        else:
            poses.append((item.time, *item.position, *item.quaternion))
    # Should the length of a sensor's readings vary, the commonest is the last, and so stays.
    commonest = sorted(readings.items(), key=lambda entry: len(entry[1]))
    return Recording(
        name='what was received',
        anchors=anchors,
        tags=tags,
        ranges=Ranges(*_linked(ranges), tuple(links)) if ranges else None,
        differences=Differences(*_linked(differences), tuple(pairs)) if differences else None,
        readings={sensor: _readings(sensor, rows) for (sensor, _), rows in commonest},
        truth=_truth(sorted(poses)) if poses else None,
    )


def _linked(rows: Sequence[Any]) -> tuple[Array, Array, Array]:
    time, values, link = np.transpose(rows)
    return time, values, link.astype(int)


def _readings(sensor: str, rows: Sequence[Any]) -> Series:
    table = np.array(rows, dtype=float)
    return unflattened(sensor, table[:, 0], table[:, 1:])


def _series(rows: Sequence[Any], columns: slice) -> Series:
    table = np.array(rows, dtype=float)
    return Series(table[:, 0], table[:, columns])


def _truth(poses: Sequence[Any]) -> Truth:
    attitude = _series(poses, slice(4, 8))
    is_known = np.isfinite(attitude.values).any()
    return Truth(_series(poses, slice(1, 4)), attitude if is_known else None)
