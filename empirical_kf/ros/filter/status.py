"""Publish a filter's status, latched, for programs to act on."""

from __future__ import annotations

import math

from diagnostic_msgs.msg import DiagnosticStatus, KeyValue
from rclpy.node import Node

from empirical_kf.estimation.live.status import Tracking, TrackingStatus
from empirical_kf.ros.base import LATCHED

LEVELS = {
    Tracking.STARTING: DiagnosticStatus.WARN,
    Tracking.TRACKING: DiagnosticStatus.OK,
    Tracking.DEAD_RECKONING: DiagnosticStatus.WARN,
    Tracking.LOST: DiagnosticStatus.ERROR,
}
#: While nothing else changes, the uncertainty is renewed this often, s.
_PERIOD = 1.0


class StatusOutput:
    """Publishes each change of state, of the heading's being known, or of the count of jumps."""

    def __init__(self, node: Node, topic: str, body: str) -> None:
        self.publisher = node.create_publisher(DiagnosticStatus, topic, LATCHED)
        self._name, self._body = node.get_fully_qualified_name().lstrip('/'), body
        self._said: object = None
        self._due = -math.inf

    def publish(self, status: TrackingStatus, now: float) -> None:
        """Publish a status if it is news. ``now`` is monotonic."""
        gist = status.state, status.heading_known, status.jumps
        if gist == self._said and now < self._due:
            return
        self._said, self._due = gist, now + _PERIOD
        self.publisher.publish(
            DiagnosticStatus(
                level=LEVELS[status.state],
                name=self._name,
                message=status.state.value,
                hardware_id=self._body,
                values=[KeyValue(key=key, value=text) for key, text in facts(status).items()],
            )
        )


def facts(status: TrackingStatus) -> dict[str, str]:
    """Return all but the state, as text."""
    return {
        'position_std': f'{status.position_std:.4f}',
        'height_std': f'{status.height_std:.4f}',
        'heading_std': f'{status.heading_std:.4f}',
        'heading_known': str(status.heading_known).lower(),
        'jumps': str(status.jumps),
    }
