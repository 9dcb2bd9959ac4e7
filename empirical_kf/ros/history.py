"""Keep what was lately heard, and make a recording of it. This module needs no ROS."""

from __future__ import annotations

import math
import statistics
from collections import defaultdict, deque
from collections.abc import Sequence
from typing import Any

import numpy as np

from empirical_kf.estimation import Range, Ranges, Reading, Recording, Series, Truth
from empirical_kf.estimation.recording import Points
from empirical_kf.files.messages.poses import Pose

#: The most measurements and reference poses kept, whatever their rate: about 60 MB.
MAX_ITEMS = 300_000
#: The present is the median of this many stamps, so that one wild stamp discards nothing.
_WITNESSES = 21
#: A fall of the present by this much means that a bag looped or a simulation restarted, s.
_RESTART = 1.0

Item = Range | Reading | Pose


class History:
    """The last ``span`` seconds of measurements and reference poses."""

    def __init__(self, span: float) -> None:
        self._span = span
        self._items: deque[Item] = deque(maxlen=MAX_ITEMS)
        self._stamps: list[float] = []
        self._present = -math.inf

    def add(self, item: Item) -> None:
        """Keep one more, and forget what is too old."""
        self._items.append(item)
        self._stamps.append(item.time)
        if len(self._stamps) < _WITNESSES:
            return
        present = statistics.median(self._stamps)
        if present < self._present - _RESTART:
            self._items.clear()
        self._present = present
        self._stamps.clear()
        while self._items and abs(self._items[0].time - present) > self._span:
            self._items.popleft()

    def items(self) -> list[Item]:
        """Return a copy of what is kept."""
        return list(self._items)


def as_recording(items: Sequence[Item], anchors: Points, tags: Points) -> Recording:
    """Return the items as a recording, which has a truth if there are poses among them."""
    links: dict[tuple[str, str], int] = {}
    ranges, poses = [], []
    readings: dict[tuple[str, int], list[Any]] = defaultdict(list)
    for item in items:
        if isinstance(item, Range):
            link = links.setdefault((str(item.anchor), str(item.tag)), len(links))
            ranges.append((item.time, item.distance, link))
        elif isinstance(item, Reading):
            readings[item.sensor, len(item.values)].append((item.time, *item.values))
        else:
            poses.append((item.time, *item.position, *item.quaternion))
    time, distance, link_column = np.reshape(ranges, (-1, 3)).T
    # Should the length of a sensor's readings vary, the commonest is the last, and so stays.
    commonest = sorted(readings.items(), key=lambda entry: len(entry[1]))
    return Recording(
        name='what was heard',
        anchors=anchors,
        tags=tags,
        ranges=Ranges(time, distance, link_column.astype(int), tuple(links)) if ranges else None,
        readings={sensor: _series(rows, slice(1, None)) for (sensor, _), rows in commonest},
        truth=_truth(sorted(poses)) if poses else None,
    )


def _series(rows: Sequence[Any], columns: slice) -> Series:
    table = np.array(rows, dtype=float)
    return Series(table[:, 0], table[:, columns])


def _truth(poses: Sequence[Any]) -> Truth:
    attitude = _series(poses, slice(4, 8))
    is_known = np.isfinite(attitude.values).any()
    return Truth(_series(poses, slice(1, 4)), attitude if is_known else None)
