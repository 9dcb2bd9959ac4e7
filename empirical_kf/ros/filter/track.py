"""One body's Estimator, and when its estimates and its status go out."""

from __future__ import annotations

import math
import time
from collections import deque
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from empirical_kf.estimation import Estimate, Estimator
from empirical_kf.estimation.kernel.protocol import MAX_SPAN
from empirical_kf.estimation.live.status import Monitor, Tracking, TrackingStatus
from empirical_kf.fields import exact_stamp, nanoseconds
from empirical_kf.ros.filter.outputs import Outputs
from empirical_kf.ros.filter.present import Present
from empirical_kf.ros.filter.stamp_groups import Groups
from empirical_kf.ros.filter.status import StatusOutput
from empirical_kf.ros.subscriptions import Feed

if TYPE_CHECKING:
    from empirical_kf.ros.filter.estimating import EstimatingNode

#: The shortest time between two estimates while the node is behind, s.
_SHED_PERIOD = 0.02
#: The present may slip back this far on stamps that come from another clock, s.
_SLIP = 1.0
#: How many of the last messages are searched for the stamp of an estimate.
_STAMPS = 64


class Track:
    """Publishes once for each stamp or, with ``output_rate``, at each `tick`.

    Args:
        node: Holds the settings, and calls `publish` when an estimate was held back long enough.
        estimator: The body's filter.
        body: Its frame.
        prefix: Of its topics: empty, or a name and a slash.

    Attributes:
        awaits_position: Whether the set-up promises a position, so that no pose goes without one.
        status: The newest.
        published: How many estimates have gone out.
        listeners: Are given each estimate whose pose is published, and its stamp in nanoseconds.
    """

    def __init__(
        self, node: EstimatingNode, estimator: Estimator, body: str, prefix: str = ''
    ) -> None:
        self.estimator, self.awaits_position = estimator, True
        self.status, self.published = TrackingStatus(), 0
        self.listeners: list[Callable[[Estimate, int], None]] = []
        self._node, self._own = node, node.output
        self._outputs = Outputs(node, node.map_frame, body, prefix)
        self._status_output = StatusOutput(node, f'{prefix}status', body)
        self._groups, self._present = Groups(), Present()
        self._monitor = Monitor(self._own.lost_std)
        self._recent: deque[tuple[float, Any]] = deque(maxlen=_STAMPS)
        #: The measurements of the open stamp. One by one, most would make the filter rewind.
        self._waiting: list[Any] = []
        self._resets = estimator.resets
        self._last_time = self._last_output = -math.inf
        #: The stamp from which the status is due, and when it was last looked at (monotonic).
        self._next_check = self._checked = -math.inf
        self.check()

    def add(self, feed: Feed, message: Any, measurements: list[Any], shedding: bool) -> None:
        """Take one message's measurements. While ``shedding``, few estimates are published."""
        stamp, held = measurements[0].time, self._node.held
        if self in held and stamp > self._groups.time:
            self.publish(shedding)
        elif self._waiting and stamp != self._groups.time:
            self._apply()
        self._waiting += measurements
        is_complete = self._groups.add(feed, stamp) or not self._own.output_wait
        if self._own.output_rate:
            if is_complete:
                self._apply()
            return
        self._recent.appendleft((stamp, message))
        if is_complete:
            self.publish(shedding)
        elif self not in held:
            held[self] = time.monotonic()

    def publish(self, shedding: bool = False) -> None:
        """Publish the estimate at the newest stamp, unless that was done."""
        now = time.monotonic()
        self._node.held.pop(self, None)
        self._apply()
        if shedding and now - self._last_output < _SHED_PERIOD:
            self._node.held[self] = now
        elif (estimate := self.estimator.estimate()) and self._is_new(estimate.time):
            self._send(estimate, self._stamp_of(estimate.time), now)

    def tick(self, clock: int) -> None:
        """Publish the estimate predicted to the present. ``clock`` is the node's time, ns."""
        self._apply()
        newest = self.estimator.time
        present = self._present.at(clock * 1e-9, newest, self._node.on_simulated_time)
        if present - newest > MAX_SPAN:
            return
        if (estimate := self.estimator.estimate(present)) and self._is_new(present):
            stamp = clock if present == clock * 1e-9 else nanoseconds(present)
            self._send(estimate, stamp, time.monotonic())

    def watch(self, now: float) -> None:
        """Look at the status, unless a recent estimate gave cause to. ``now`` is monotonic."""
        if now - self._checked > self._node.STATUS_PERIOD:
            self.check()

    def check(self) -> None:
        """Work out the present status, and publish any change."""
        self._follow_resets()
        node = self._node
        present = self._present.at(node.time(), self.estimator.time, node.on_simulated_time)
        estimate = self.estimator.estimate(present)
        if estimate and self._lacks_position(estimate):
            estimate = None
        self._announce(self._monitor.status(estimate, self.estimator.aiding(present)))

    def is_withheld(self) -> bool:
        """Say whether poses are kept back because the body is lost."""
        return not self._own.publish_when_lost and self.status.state is Tracking.LOST

    def abandon(self) -> None:
        """Forget the state, and say that the body is lost. Further measurements start it anew."""
        self._node.held.pop(self, None)
        self._apply()
        self.estimator.reset()
        self._follow_resets()
        self._announce(TrackingStatus(Tracking.LOST, jumps=self._monitor.jumps))

    def close(self) -> None:
        """End the topics."""
        for publisher in (*self._outputs.publishers, self._status_output.publisher):
            self._node.destroy_publisher(publisher)

    def _apply(self) -> None:
        waiting, self._waiting = self._waiting, []
        if len(waiting) == 1:
            self.estimator.add(waiting[0])
        elif waiting:
            self.estimator.add_together(waiting)

    def _announce(self, status: TrackingStatus) -> None:
        self.status, self._checked = status, time.monotonic()
        self._status_output.publish(status, self._checked)

    def _follow_resets(self) -> None:
        if self.estimator.resets != self._resets:
            self._resets, self._next_check = self.estimator.resets, -math.inf
            self._monitor.restart()

    def _is_new(self, seconds: float) -> bool:
        """Say whether a stamp rises, or has fallen so far that time itself went back."""
        if seconds <= self._last_time:
            if self._last_time - seconds <= max(self._node.settings.reorder_window, _SLIP):
                return False
            self._next_check = -math.inf
        self._last_time = seconds
        return True

    def _lacks_position(self, estimate: Estimate) -> bool:
        return estimate.position is None and (
            self.awaits_position or self.estimator.awaits_position()
        )

    def _send(self, estimate: Estimate, stamp: int, now: float) -> None:
        self._last_output = now
        self._follow_resets()
        self._outputs.count_listeners(now)
        if not self._lacks_position(estimate):
            # The status goes first, so that whoever gets a pose can know what it is worth.
            if self._monitor.follow(estimate) or estimate.time > self._next_check:
                self._next_check = estimate.time + self._node.STATUS_PERIOD
                self.check()
            if not self.is_withheld():
                self.published += 1
                self._outputs.publish_pose(estimate, stamp)
                for listener in self.listeners:
                    listener(estimate, stamp)
        self._outputs.publish_attitude(estimate, stamp)

    def _stamp_of(self, seconds: float) -> int:
        """Return the stamp of the message of that time, which a float holds only to 0.2 µs."""
        for received, message in self._recent:
            if received == seconds and (stamp := exact_stamp(message)):
                return stamp
        return nanoseconds(seconds)
