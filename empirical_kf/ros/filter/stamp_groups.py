"""Tell when the last message of a stamp has come. This module needs no ROS."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Hashable

#: How many of a topic's stamps its statistics are remembered for.
_MEMORY = 20


class Groups:
    """Learns how many messages share a stamp, since nothing in a message says that more follow.

    An estimate is published once for each stamp and must include all its messages. Waiting for the
    next stamp would cost a whole period, so the wait ends as soon as the group is as large as the
    largest that its topics have lately been part of.

    Attributes:
        time: The stamp of the group that is open, s.
    """

    def __init__(self) -> None:
        self.time = -math.inf
        self._count = 0
        self._expected = 0.0
        self._topics: set[Hashable] = set()
        self._sizes: dict[Hashable, deque[int]] = {}

    def add(self, topic: Hashable, time: float) -> bool:
        """Count a message, and say whether its group seems complete."""
        if time != self.time:
            for member in self._topics:
                self._sizes.setdefault(member, deque(maxlen=_MEMORY)).append(self._count)
            self.time, self._count, self._expected = time, 0, 0.0
            self._topics.clear()
        self._count += 1
        if topic not in self._topics:
            self._topics.add(topic)
            self._expected = max(self._expected, *self._sizes.get(topic, (math.inf,)))
        return self._count >= self._expected
