"""filter_node: sensors in, Estimator, estimates out."""

from __future__ import annotations

import math
import time
from collections import deque
from collections.abc import Collection
from typing import Any

from geometry_msgs.msg import PoseWithCovarianceStamped
from std_msgs.msg import String
from std_srvs.srv import Trigger

from empirical_kf import files
from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation import Estimate, Estimator, Settings
from empirical_kf.fields import exact_stamp, nanoseconds
from empirical_kf.messages import MessageMapper, read_pose
from empirical_kf.models import Model
from empirical_kf.models.rotation import mounting
from empirical_kf.ros.arguments import Files
from empirical_kf.ros.base import LATCHED, MODEL_TOPIC, BaseNode
from empirical_kf.ros.filter.diagnostics import Diagnostics
from empirical_kf.ros.filter.markers import Markers
from empirical_kf.ros.filter.outputs import Outputs
from empirical_kf.ros.filter.stamp_groups import Groups
from empirical_kf.ros.filter.transforms import Broadcaster
from empirical_kf.ros.inbox import Inbox
from empirical_kf.ros.mountings import Mountings
from empirical_kf.ros.parameters import given_model, require_frame, with_flat_site
from empirical_kf.ros.settings import FilterNodeSettings
from empirical_kf.ros.subscriptions import Feed, Sensors
from empirical_kf.ros.trail import Trail
from empirical_kf.sensors.catalogue import declared

_LIVE = {'model_file', *Settings.declarations()} - {item.count for item in declared().values()}
#: The shortest time between two transforms, s. Every tf2 listener pays for each.
_TRANSFORM_PERIOD = 0.01
#: While messages wait longer than this share of `max_lag`, few estimates are published.
_SHEDDING = 0.2
_SHED_PERIOD = 0.02
#: How many of the last messages are searched for the stamp of an estimate.
_STAMPS = 64


class FilterNode(BaseNode):
    """Runs one Estimator on live topics. docs/ros.md lists its interface."""

    def __init__(self, parameter_files: Files) -> None:
        super().__init__('filter_node', parameter_files, [FilterNodeSettings], _LIVE, fast=True)
        self._own = own = FilterNodeSettings.from_parameters(self.values)
        anchors, tags = files.read_anchors(self.values), files.read_tags(self.values)
        self._anchors = anchors
        self._settings = files.read_settings(with_flat_site(self.values, anchors))
        self._model, self._model_source = given_model(self.values)
        self._estimator = Estimator(self._settings, self._model, anchors, tags)
        self._mapper = mapper = MessageMapper(self.values, anchors, tags, self.warn_once)
        self._map_frame = require_frame('map_frame', own.map_frame)
        base_frame = require_frame('base_frame', mapper.settings.base_frame)
        radios = (
            mapper.settings.range_patterns()
            or mapper.settings.tdoa_topic
            and mapper.settings.topic('tdoa')
        )
        self._awaits_position = bool(anchors and radios)

        self._groups = Groups()
        self._resets = self._published = 0
        self._recent: deque[tuple[float, Any]] = deque(maxlen=_STAMPS)
        self._last_time = self._last_output = self._last_transform = -math.inf
        self._held_since: float | None = None
        self._unsent: tuple[Estimate, int] | None = None

        self._inbox = inbox = Inbox(self)
        self._outputs = Outputs(self, self._map_frame, base_frame)
        self._trail = Trail(self, 'path', self._map_frame, own.path_length)
        self._markers = Markers(self, self._map_frame, anchors)
        self._mountings = Mountings(self, mapper, tags)
        self._broadcaster = None
        if self._mountings.transforms is None:
            self.get_logger().info(
                'tf2_msgs is not installed, so no transform is broadcast or read; give any '
                'mountings as parameters'
            )
        elif own.publish_transform:
            self._broadcaster = Broadcaster(self, inbox, self._mountings, own, base_frame)
        self.listen(String, MODEL_TOPIC, self._receive_model, LATCHED)
        self.listen(PoseWithCovarianceStamped, 'initialpose', self._receive_pose, 10)
        self.create_service(Trigger, '~/reset', self._reset)
        sensors = Sensors(self, inbox, mapper, self._consume, max_lag=own.max_lag)
        self._diagnostics = Diagnostics(self, self._estimator, sensors, mapper, bool(anchors))
        self._flush = self.guarded(self._catch_up)
        self.every(0.1, self._show)
        self.every(Trail.PERIOD, self._trail.publish)
        self.every(1.0, self._report)
        if self._settings.tag_height is not None and 'tag_height' not in self.values:
            self.get_logger().info('the anchors have no z, so the site is flat and tag_height is 0')
        self.get_logger().info(f'ready, with {len(anchors)} anchors; model: {self._model_source}')

    def turn(self, wait: float = math.inf) -> None:
        """Handle events, and publish what was held back once there is nothing else to do."""
        if self._held_since is not None:
            wait = min(wait, self._held_since + self._own.output_wait - time.monotonic())
        if self._unsent is not None:
            wait = min(wait, self._last_transform + _TRANSFORM_PERIOD - time.monotonic())
        delivered = self._inbox.delivered
        super().turn(wait)
        if self._inbox.delivered == delivered:
            self._flush()
        # Most messages leave nothing behind, and the next then needs none of the above.
        while self.in_order and self._held_since is None and self._unsent is None:
            if (wait := self._next_chore - time.monotonic()) <= 0:
                break
            self._spinner.spin_once(wait)

    def reconfigure(self, values: dict[str, Any], changed: Collection[str]) -> None:
        """Take new settings or a new model file, and keep the state."""
        settings = self._read_settings(values)
        model, source = self._model, self._model_source
        if 'model_file' in changed and ('model_file' in values or 'model_file' in self.values):
            model, source = given_model(values)
        self._estimator.configure(settings=settings, model=model or Model())
        self._settings, self._model, self._model_source = settings, model, source

    def _read_settings(self, values: dict[str, Any]) -> Settings:
        values = {**self._mountings.rotations, **values}
        return files.read_settings(with_flat_site(values, self._anchors))

    def _consume(self, feed: Feed, message: Any, measurements: list[Any], lag: float) -> None:
        if not measurements:
            return
        stamp, shedding = measurements[0].time, lag > _SHEDDING * self._own.max_lag
        if self._held_since is not None and stamp > self._groups.time:
            self._publish(shedding)
        if self._mountings.revision != self._mapper.revision and self._mountings.refresh():
            self._mount()
        for measurement in measurements:
            self._estimator.add(measurement)
        if self._markers.is_watched and feed.source == 'range':
            self._markers.add(measurements)
        if feed.source == 'odometry' and self._broadcaster:
            self._broadcaster.receive_odometry(message, stamp)
        self._recent.appendleft((stamp, message))
        if self._groups.add(feed, stamp) or not self._own.output_wait:
            self._publish(shedding)
        elif self._held_since is None:
            self._held_since = time.monotonic()

    def _publish(self, shedding: bool = False) -> None:
        now = time.monotonic()
        if shedding and now - self._last_output < _SHED_PERIOD:
            self._held_since = now
            return
        self._held_since = None
        estimate = self._estimator.estimate()
        if estimate is None:
            return
        if self._estimator.resets != self._resets:
            self._resets = self._estimator.resets
            self._trail.clear()
            if estimate.time < self._last_time - self._settings.reorder_window:
                self._last_time = -math.inf
        if estimate.time <= self._last_time:
            return
        self._last_time, self._last_output = estimate.time, now
        self._published += 1
        stamp = self._stamp_of(estimate.time)
        self._outputs.publish(estimate, stamp, now)
        if stamp >= self._trail.due:
            self._trail.add(stamp, estimate.position, estimate.quaternion)
        # A transform has no covariance with which to say that the position is still unknown.
        if self._broadcaster and not (self._awaits_position and estimate.position is None):
            self._unsent = estimate, stamp
            self._send_transform(now)

    def _stamp_of(self, seconds: float) -> int:
        """Return the stamp of the message of that time, which a float holds only to 0.2 µs."""
        for received, message in self._recent:
            if received == seconds and (stamp := exact_stamp(message)):
                return stamp
        return nanoseconds(seconds)

    def _send_transform(self, now: float) -> None:
        if self._broadcaster and self._unsent and now - self._last_transform >= _TRANSFORM_PERIOD:
            unsent, self._unsent, self._last_transform = self._unsent, None, now
            self._broadcaster.send(*unsent)

    def _catch_up(self) -> None:
        now = time.monotonic()
        if self._held_since is not None and now - self._held_since >= self._own.output_wait:
            self._publish()
        self._send_transform(now)

    def _mount(self) -> None:
        settings = self._read_settings(self.values)
        self._estimator.configure(settings=settings, tags=self._mountings.tags)
        used = {declared()[sensor].source.name for sensor in self._estimator.health()}
        for name in self._mountings.rotations:
            old, new = (mounting(getattr(item, name)) for item in (self._settings, settings))
            # An attitude that was found with a sensor the wrong way up is worth nothing.
            if name.removesuffix('_rotation') in used and abs(new - old).max() > 0.01:
                self._estimator.reset()
        self._settings = settings
        found = [
            *self._mountings.rotations,
            *(f'tag {tag}'.strip() for tag in self._mountings.tags),
        ]
        self.get_logger().info(f'mountings known, with /tf_static: {", ".join(found)}')

    def _receive_model(self, message: String) -> None:
        try:
            model = files.model_from_text(message.data, MODEL_TOPIC)
            if self._model is None or files.model_to_text(model) != files.model_to_text(
                self._model
            ):
                self._estimator.configure(model=model)
                self._model, self._model_source = model, MODEL_TOPIC
                self.get_logger().info(f'took a new model from {MODEL_TOPIC}')
        except EmpiricalKfError as error:
            self.get_logger().warning(f'{error}; the model in use stays in force')

    def _receive_pose(self, message: PoseWithCovarianceStamped) -> None:
        try:
            frame = message.header.frame_id.lstrip('/')
            if frame not in ('', self._map_frame):
                raise EmpiricalKfError(
                    f"it is in {frame!r:.60}; give it in {self._map_frame}, as RViz's fixed frame"
                )
            self._estimator.set_pose(*read_pose(message), message.pose.covariance.reshape(6, 6))
            self.get_logger().info('took the pose on initialpose')
        except EmpiricalKfError as error:
            self.get_logger().warning(f'ignored initialpose: {error}')

    def _reset(self, request: Any, response: Any) -> Any:
        self._estimator.reset()
        response.success, response.message = True, 'starting again from the next measurements'
        self.get_logger().info(f'reset: {response.message}')
        return response

    def _show(self) -> None:
        for text in self._estimator.take_notices():
            self.get_logger().warning(text)
        self._markers.publish(self._estimator, self._mountings.tags)

    def _report(self) -> None:
        facts = {'model': self._model_source, 'published': self._published}
        self._diagnostics.publish({**facts, 'resets': self._estimator.resets})
