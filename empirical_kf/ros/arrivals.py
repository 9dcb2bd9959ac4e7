"""Tell when a message arrived, where the middleware does not. This module needs no ROS."""

from __future__ import annotations


class Arrivals:
    """Works out one topic's times of arrival from the times at which its messages were sent.

    The sender's clock may be anywhere. But a message arrived after the queues were last found
    empty, and before it was taken, and those two bounds keep correcting the offset.
    """

    def __init__(self) -> None:
        self._offset: float | None = None

    def time(self, sent: float, empty: float, taken: float) -> float:
        """Return the time of arrival. ``sent`` is on the sender's clock, and zero if unknown."""
        if not sent:
            return taken
        arrived = taken if self._offset is None else min(max(sent + self._offset, empty), taken)
        self._offset = arrived - sent
        return arrived
