"""Tell what time it is on the clock of the messages' stamps. This module needs no ROS."""

from __future__ import annotations

import math

#: Stamps that are further from the node's clock than any latency come from another clock, s.
_LATENCY = 0.5
#: Simulated time travels apart from the sensors' messages, and may run many times as fast.
_SIMULATED_LATENCY = 10.0


class Present:
    """The node's own time or, where the stamps are a device's or an old bag's, theirs run on."""

    def __init__(self) -> None:
        self._newest, self._offset = -math.inf, 0.0

    def at(self, now: float, newest: float, is_simulated: bool) -> float:
        """Return the present, given the node's time and the newest stamp, both in seconds."""
        if newest != self._newest:
            self._newest, age = newest, now - newest
            latency = _SIMULATED_LATENCY if is_simulated else _LATENCY
            if abs(age) <= latency or math.isinf(age):
                self._offset = 0.0
            elif abs(age - self._offset) > latency:
                self._offset = age
        return max(now - self._offset, newest)
