"""filter_node: sensors in, Estimator, estimates out."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable
from itertools import chain
from typing import Any

from geometry_msgs.msg import PoseWithCovarianceStamped

from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation import Estimate, Estimator, Reading, Settings
from empirical_kf.estimation.live.status import Tracking
from empirical_kf.estimation.recording import Points
from empirical_kf.files.state_files import SetUp
from empirical_kf.messages import read_pose
from empirical_kf.messages.settings import OFF
from empirical_kf.models.rotation import mounting
from empirical_kf.ros.arguments import Files
from empirical_kf.ros.filter import px4, status
from empirical_kf.ros.filter.diagnostics import Diagnostics
from empirical_kf.ros.filter.estimating import EstimatingNode
from empirical_kf.ros.filter.localisers import Localisers
from empirical_kf.ros.filter.odometry_frames import OdometryFrames
from empirical_kf.ros.filter.state_keeper import StateKeeper
from empirical_kf.ros.filter.track import Track
from empirical_kf.ros.filter.transforms import Broadcaster
from empirical_kf.ros.mountings import Mountings
from empirical_kf.ros.parameters import require_frame
from empirical_kf.ros.settings import FilterNodeSettings
from empirical_kf.ros.subscriptions import Feed
from empirical_kf.ros.trail import Trail
from empirical_kf.sensors.catalogue import declared


class FilterNode(EstimatingNode):
    """Runs one Estimator on live topics. docs/ros.md lists its interface."""

    def __init__(self, parameter_files: Files) -> None:
        super().__init__('filter_node', parameter_files, FilterNodeSettings)
        self._own = FilterNodeSettings.from_parameters(self.values)
        self._base_frame = require_frame('base_frame', self.mapper.settings.base_frame)
        self._estimator = Estimator(self.settings, self.model, self.anchors, self.given_tags)
        self._keeper = self._resume() if self._own.state_file else None
        self._track = Track(self, self._estimator, self._base_frame)
        self._track.awaits_position = self._has_radios()
        self._track.listeners.append(self._pass_on)
        self._trail = Trail(self, 'path', self.map_frame, self._own.path_length)
        self._localisers = Localisers(self, self._estimator, self._base_frame)
        self._track.listeners.append(self._localisers.publish)
        self._px4 = self._px4_output()
        self._resets, self._had_heading, self._odometry = 0, False, 'vio'
        self._mountings = Mountings(self, self.mapper, self.given_tags)
        self._frames: OdometryFrames | None = None
        self._broadcaster: Broadcaster | None = None
        self._join_transforms()
        self.listen(PoseWithCovarianceStamped, 'initialpose', self._receive_pose, 10)
        self.begin()
        self._diagnostics = Diagnostics(self, self._frames.feeds if self._frames else [])
        self.every(0.1, self._show)
        self.every(Trail.PERIOD, self._trail.publish)
        self.every(1.0, self._report)
        self.say_ready()

    def tracks(self) -> Iterable[Track]:
        return [self._track]

    def estimators(self) -> Iterable[Estimator]:
        return [self._estimator]

    def read_settings(self, values: dict[str, Any], anchors: Points) -> Settings:
        return super().read_settings({**self._mountings.rotations, **values}, anchors)

    def reconfigure(self, values: dict[str, Any], changed: Collection[str]) -> None:
        super().reconfigure(values, changed)
        self._track.awaits_position = self._has_radios()

    def consume(self, feed: Feed, message: Any, measurements: list[Any], lag: float) -> None:
        if not measurements:
            return
        if self._mountings.revision != self.mapper.revision and self._mountings.refresh():
            self._mount()
        if self.markers.is_watched and feed.source == 'range':
            self.markers.add(measurements)
        if feed.source in ('odometry', 'vio'):
            feed.source = measurements[-1].sensor  # One that fills only its pose is a vio.
        elif feed.source != 'range':
            self._localisers.note(feed.source, measurements[-1])
        if feed.source in ('odometry', self._odometry) and self._frames:
            self._odometry = feed.source  # Once wheels are heard, the visual odometry gives way.
            self._frames.receive_odometry(message, measurements[-1].time)
        self._track.add(feed, message, measurements, lag > self._shedding_lag)

    def due(self) -> float:
        return min(super().due(), self._broadcaster.due if self._broadcaster else math.inf)

    def catch_up(self) -> None:
        super().catch_up()
        if self._broadcaster:
            self._broadcaster.catch_up()

    def close(self) -> None:
        """Save the state first."""
        if self._keeper:
            self.guarded(self._keep_state)(True)
            self._keeper.close()
        super().close()

    def _has_radios(self) -> bool:
        topics = self.mapper.settings
        return bool(
            self.anchors and (topics.range_patterns() or topics.tdoa_topic and topics.topic('tdoa'))
        )

    def _px4_output(self) -> px4.Px4Output | None:
        topic = self._own.px4_topic
        if topic.lower() == OFF or not (topic or px4.is_installed()):
            return None
        datum = self._estimator.datum
        return px4.Px4Output(self, topic or px4.DEFAULT_TOPIC, self._own.px4_frame, datum)

    def _join_transforms(self) -> None:
        if self._mountings.transforms is None:
            self.get_logger().info(
                'tf2_msgs is not installed, so no transform is broadcast or read; give any '
                'mountings as parameters'
            )
            return
        is_fused = self._own.odometry_from_tf
        if is_fused is None:
            is_fused = bool(self.output.output_rate and self.mapper.settings.topic('odometry'))
        if is_fused or self.output.publish_transform:
            self._frames = frames = OdometryFrames(self, self._mountings, self._base_frame)
            if is_fused:
                frames.measure(self._fuse_transform)
            if self.output.publish_transform:
                self._broadcaster = Broadcaster(self, frames)

    def _fuse_transform(self, feed: Feed, reading: Reading) -> None:
        self._track.add(feed, None, [reading], False)

    def _pass_on(self, estimate: Estimate, stamp: int) -> None:
        """Give an estimate whose pose was published to the path, PX4 and /tf."""
        self._follow_resets()
        if stamp >= self._trail.due:
            self._trail.add(stamp, estimate.position, estimate.quaternion)
        if self._px4:
            self._px4.publish(estimate, stamp, self._track.status)
        self._had_heading |= self._track.status.heading_known
        if self._broadcaster and (self._had_heading or not self._own.wait_for_heading):
            if self.output.output_rate and self._frames and self._frames.links:
                # The odometry itself carries the robot from the last measurement to the present.
                estimate = self._estimator.estimate() or estimate
            self._broadcaster.offer(estimate, stamp)

    def _follow_resets(self) -> None:
        if self._estimator.resets != self._resets:
            self._resets, self._had_heading = self._estimator.resets, False
            self._trail.clear()
            if self._broadcaster:
                self._broadcaster.withdraw()

    def _mount(self) -> None:
        settings = self.read_settings(self.values, self.anchors)
        self._estimator.configure(settings=settings, tags=self._mountings.tags)
        used = {declared()[sensor].source.name for sensor in self._estimator.health()}
        for name in self._mountings.rotations:
            old, new = (mounting(getattr(item, name)) for item in (self.settings, settings))
            # An attitude that was found with a sensor the wrong way up is worth nothing.
            if name.removesuffix('_rotation') in used and abs(new - old).max() > 0.01:
                self._estimator.reset()
        self.settings = settings
        found = [
            *self._mountings.rotations,
            *(f'tag {tag}'.strip() for tag in self._mountings.tags),
        ]
        self.get_logger().info(f'mountings known, with /tf_static: {", ".join(found)}')

    def _receive_pose(self, message: PoseWithCovarianceStamped) -> None:
        try:
            frame = message.header.frame_id.lstrip('/')
            if frame not in ('', self.map_frame):
                raise EmpiricalKfError(
                    f"it is in {frame!r:.60}; give it in {self.map_frame}, as RViz's fixed frame"
                )
            self._estimator.set_pose(*read_pose(message), message.pose.covariance.reshape(6, 6))
            self.get_logger().info('took the pose on initialpose')
        except EmpiricalKfError as error:
            self.get_logger().warning(f'ignored initialpose: {error}')

    def _set_up(self) -> SetUp:
        return SetUp((self.map_frame, self._base_frame), self.anchors, self.model)

    def _resume(self) -> StateKeeper:
        keeper = StateKeeper(self._own.state_file, self.notices, self.get_logger().info)
        if saved := keeper.load(self._set_up()):
            self._estimator.resume(saved)
        self.every(StateKeeper.PERIOD, self._keep_state)
        return keeper

    def _keep_state(self, last: bool = False) -> None:
        is_known = self._track.status.state is not Tracking.STARTING
        if self._keeper and is_known and (saved := self._estimator.saved_state()):
            self._keeper.keep(saved, self._set_up(), last)

    def _show(self) -> None:
        for text in self._estimator.take_notices():
            self.get_logger().warning(text)
        self._follow_resets()
        if self._broadcaster and self._track.is_withheld():
            self._broadcaster.withdraw()
        robot = self.markers.robot(self._estimator, self._mountings.tags)
        self.markers.publish(chain(robot, self._localisers.shapes(self.markers.scene)))

    def _report(self) -> None:
        now, problems = self._track.status, self._estimator.problems()
        if text := self._heading_problem():
            self.warn_once(text)
            problems.append(text)
        facts = {
            'state': now.state.value,
            **status.facts(now),
            'published': self._track.published,
            'resets': self._estimator.resets,
        }
        if (estimate := self._estimator.estimate()) and estimate.gyro_bias is not None:
            facts['gyro bias (rad/s)'] = ', '.join(f'{part:.3g}' for part in estimate.gyro_bias)
        self._diagnostics.publish(self._estimator.health(), now.state, problems, facts)

    def _heading_problem(self) -> str:
        """Say that the heading is unknown, where a consumer would take the robot to have one."""
        now, waits = self._track.status, self._own.wait_for_heading
        has_wheels = self._frames and self._frames.links
        if now.heading_known or math.isnan(now.position_std):
            return ''
        if math.isnan(now.heading_std) and not (has_wheels or waits):
            return ''
        effect = 'so the orientation that is published is arbitrary'
        if self._broadcaster and waits and not self._had_heading:
            effect = 'so the transform is held back'
        elif self._broadcaster and not waits:
            effect += ' (wait_for_heading holds the transform back)'
        if math.isnan(now.heading_std):
            remedy = 'it takes odometry (odometry_topic or odometry_from_tf), an IMU or two tags'
        else:
            remedy = 'move a metre or two, or give it with initial_yaw, initialpose or state_file'
        return f'the heading is unknown, {effect}; {remedy}'
