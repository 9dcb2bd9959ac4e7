"""filter_node as a robot's only localiser and as a drone's position source, on simulated time."""

import math
import signal
import time
from dataclasses import replace

import numpy as np
import pytest
import yaml
from ros_interfaces import generated_environment
from ros_rig import anchor_parameters, as_dict, as_estimates, running_rig
from scipy.spatial.transform import Rotation

from empirical_kf.fields import set_pose, set_quaternion, set_stamp, set_vector, stamp_of
from empirical_kf.messages import read_pose
from empirical_kf.simulation import simulate_uwb

pytest.importorskip('rclpy')

from diagnostic_msgs.msg import DiagnosticStatus
from geometry_msgs.msg import TransformStamped
from nav_msgs.msg import Odometry
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import Range
from visualization_msgs.msg import MarkerArray

from empirical_kf.ros.player.playback import Playback

ANCHORS = {'1': (0, 0, 2.5), '2': (12, 0, 0.3), '3': (12, 8, 2.5), '4': (0, 8, 0.5), '5': (6, 0, 3)}
HISTORY = QoSProfile(depth=1000, durability=DurabilityPolicy.TRANSIENT_LOCAL)
STEP = 0.05


class Warehouse:
    """A robot that drives straight, on a clock that moves only once the node has caught up."""

    def __init__(self, rig, **parameters):
        self.rig, self.time, self.steps, self.anchors = rig, 100.0, 0, dict(ANCHORS)
        self.place, self.yaw, self.travelled = np.array([3.0, 2.0, 0.3]), 0.6, 0.0
        self.given = {**anchor_parameters(ANCHORS), 'tag_height': 0.3, 'use_sim_time': True}
        self.given |= {**rig.patient('/tf'), 'output_wait': 0.0, **parameters}
        rig.start_filter(self.given, variables=generated_environment())
        from tf2_msgs.msg import TFMessage

        rig.listen(TFMessage, '/tf')
        rig.listen(DiagnosticStatus, 'status', HISTORY)
        self.clock, self.ranges = rig.publisher(Clock, '/clock'), rig.publisher(Range, 'uwb/range')
        self.tf, self.odom = rig.publisher(TFMessage, '/tf', listeners=2), None

    def run(self, seconds, speed=0.0, ranging=True, wheels=True, paced=True):
        for _ in range(round(seconds / STEP)):
            self.steps += 1
            self.time, self.travelled = 100 + self.steps * STEP, self.travelled + speed * STEP
            self.place += speed * STEP * np.array([math.cos(self.yaw), math.sin(self.yaw), 0])
            if wheels:
                self._send_odometry(speed)
            for name, anchor in self.anchors.items() if ranging else ():
                noise = np.random.default_rng([self.steps, int(name)]).normal(0, 0.02)
                message = Range(range=math.dist(anchor, self.place) + noise)
                message.header.frame_id = name
                set_stamp(message.header.stamp, self.time)
                self.ranges.publish(message)
            if paced and self.steps % 2 == 0:
                self._tick()

    def probe(self):
        """Run a little, for a node that may not listen yet."""
        self.run(0.1, paced=False)
        self.clock.publish(self._now())
        self.rig.pause(0.2)

    def _now(self):
        tick = Clock()
        set_stamp(tick.clock, self.time)
        return tick

    def _tick(self):
        """Move the clock, and wait for that time's pose. The clock is best effort."""
        tick, poses, sent = self._now(), self.rig.poses, [-math.inf]

        def answered():
            if time.monotonic() > sent[-1] + 2:
                self.clock.publish(tick)
                sent.append(time.monotonic())
            return poses and stamp_of(poses[-1]) > self.time - 1e-6

        self.rig.wait(answered, 'the node to keep up', 60)

    def _send_odometry(self, speed):
        """The odometry's own frame is turned and shifted from the map's."""
        turn = Rotation.from_euler('z', -2.0)
        position = turn.apply([self.travelled, 0, 0]) + [5, -1, 0]
        item = TransformStamped(child_frame_id='base_link')
        item.header.frame_id = 'odom'
        set_stamp(item.header.stamp, self.time)
        set_vector(item.transform.translation, position)
        set_quaternion(item.transform.rotation, turn.as_quat())
        self.last_odometry = position
        self.tf.publish(self.tf.msg_type(transforms=[item]))
        if self.odom:
            message = Odometry(header=item.header, child_frame_id='base_link')
            set_pose(message.pose.pose, position, turn.as_quat())
            message.twist.twist.linear.x = speed
            self.odom.publish(message)

    def status(self):
        return as_dict(self.rig.received['status'][-1]) if self.rig.received['status'] else {}

    def reach(self, key, value):
        self.rig.wait(lambda: self.status().get(key) == value, f'{key}: {value}')

    def transforms(self):
        items = [item for message in self.rig.received['/tf'] for item in message.transforms]
        return [item for item in items if item.header.frame_id == 'map']

    def check_transform(self, tolerance):
        """The robot is where tf2 would put it."""
        self.rig.wait(
            lambda: self.transforms() and stamp_of(self.transforms()[-1]) > self.time - 0.16, '/tf'
        )
        position, quaternion = read_pose(self.transforms()[-1])
        found = position + Rotation.from_quat(quaternion).apply(self.last_odometry)
        assert math.dist(found[:2], self.place[:2]) < tolerance
        assert yaw_of(self.transforms()[-1]) == pytest.approx(self.yaw + 2.0, abs=0.15)


def yaw_of(message):
    return Rotation.from_quat(read_pose(message)[1]).as_euler('ZYX')[0]


def test_a_shift_with_odometry_on_tf_alone(rig, tmp_path):
    path = tmp_path / 'state.yaml'
    path.write_bytes(bytes(100))
    robot = Warehouse(rig, output_rate=10, state_file=path, wait_for_heading=True)
    rig.said(f'{path} is damaged')
    robot.reach('message', 'starting')

    # Parked: a position, but no heading and so no transform.
    robot.run(1.0, paced=False)
    robot.run(0.5)
    robot.reach('message', 'tracking')
    rig.said('the heading is unknown, so the transform is held back; move a metre or two, or give')
    assert robot.status()['heading_known'] == 'false' and not robot.transforms()

    robot.run(4.0, speed=0.6)
    robot.reach('heading_known', 'true')
    robot.check_transform(0.15)

    # An outage: the odometry carries the pose, at the same rate.
    first = len(rig.poses)
    robot.run(3.0, speed=0.6, ranging=False)
    robot.reach('message', 'dead reckoning')
    robot.check_transform(0.3)
    gap = as_estimates(rig.poses[first + 2 :])
    assert np.median(np.diff(gap.time)) == pytest.approx(0.1, abs=1e-3)
    assert gap.position_covariance[-1, 0, 0] > 1.5 * gap.position_covariance[0, 0, 0]

    # Anchors come, move and go, and the state stays.
    robot.anchors = {**ANCHORS, '2': (11, 1, 0.3), '6': (6, 8, 3)}
    del robot.anchors['5'], robot.anchors['1']
    for name, value in anchor_parameters(robot.anchors).items():
        assert rig.set('filter_node', name, value).successful
    robot.run(1.5)
    robot.reach('message', 'tracking')
    robot.check_transform(0.15)
    assert 'unknown anchor' not in rig.filter.log and robot.status()['jumps'] == '0'
    rig.listen(MarkerArray, 'markers')
    labels = {item.text for item in rig.fresh('markers').markers if item.ns == 'anchor_labels'}
    assert labels == set(robot.anchors)

    # A kill, and a start while parked.
    def is_saved():
        saved = yaml.safe_load(path.read_text()) if path.exists() else {}
        return 'yaw' in saved and math.dist(saved['position']['value'], robot.place) < 0.25

    rig.wait(is_saved, 'the state to be saved')
    rig.filter.stop(signal.SIGKILL)
    given = robot.given | anchor_parameters(robot.anchors)
    rig.filter = rig.ros.start('filter_node', given, variables=generated_environment())
    rig.said('took up the state')
    rig.meet()
    del rig.poses[:], rig.received['/tf'][:]
    rig.wait(lambda: rig.poses or robot.probe(), 'the restart')
    robot.run(1.0)
    robot.check_transform(0.15)
    assert 'heading is unknown' not in rig.filter.log

    # Nothing at all comes, and then the robot is somewhere else.
    robot.run(4.0, ranging=False, wheels=False)
    robot.reach('message', 'lost')
    assert robot.status()['level'] == 2 and float(robot.status()['position_std']) > 1
    robot.place += [2.0, 0, 0]
    robot.run(1.0)
    robot.reach('message', 'tracking')
    assert int(robot.status()['jumps']) >= 1


def test_without_a_rate_the_transform_outlasts_the_ranges_and_a_reset_ends_it(rig):
    robot = Warehouse(rig, initial_yaw=0.6)
    robot.odom = rig.publisher(Odometry, 'odom')
    robot.run(0.5, paced=False)
    robot.run(3.0)
    robot.check_transform(0.1)
    robot.odom = None
    robot.run(2.0, speed=0.5, ranging=False, paced=False)
    robot.check_transform(0.2)
    assert stamp_of(rig.poses[-1]) < robot.time - 1.9

    assert rig.call('filter_node/reset').success
    robot.reach('message', 'starting')
    assert robot.status()['jumps'] == '1'
    robot.odom = rig.publishers['odom']
    robot.run(1.0, paced=False)
    rig.said('the heading is unknown, so the orientation that is published is arbitrary')


FLIGHT = simulate_uwb(2, 3.0, imu=True, blocked=0.0)
ENU_TO_NED, FLU_TO_FRD = np.array([[0, 1, 0], [1, 0, 0], [0, 0, -1]]), np.diag([1, -1, -1])


@pytest.fixture(scope='module')
def flight():
    """The map's x axis points 0.5 rad north of east."""
    variables = generated_environment()
    from px4_msgs.msg import VehicleOdometry

    with running_rig() as rig:
        given = {**anchor_parameters(FLIGHT.anchors), **rig.patient(), 'datum': [47, 8, 400, 0.5]}
        start = Rotation.from_quat(FLIGHT.truth.attitude.values[0]).as_euler('ZYX')[0]
        rig.start_filter({**given, 'initial_yaw': float(start)}, variables=variables)
        best_effort = QoSProfile(depth=5000, reliability=ReliabilityPolicy.BEST_EFFORT)
        rig.px4 = rig.listen(VehicleOdometry, 'vehicle_visual_odometry', best_effort)
        rig.listen(Odometry, 'odometry')
        rig.play(Playback(FLIGHT))
        yield rig


def test_px4_gets_north_east_down_and_forward_right_down(flight):
    truth, shift = FLIGHT.truth, Playback(FLIGHT).shift
    to_ned = ENU_TO_NED @ Rotation.from_euler('z', 0.5).as_matrix()
    message = flight.px4[-1]
    row = np.abs(truth.position.time + shift - message.timestamp_sample * 1e-6).argmin()
    north, east, down = expected = to_ned @ truth.position.values[row]
    body = to_ned @ Rotation.from_quat(truth.attitude.values[row]).as_matrix() @ FLU_TO_FRD
    heading = math.atan2(body[1, 0], body[0, 0])
    assert abs(north - east) > 1 and down < -0.3 and abs(np.sin(2 * heading)) > 0.2
    assert (message.pose_frame, message.velocity_frame) == (1, 1)
    np.testing.assert_allclose(message.position, expected, atol=0.25)
    sent = Rotation.from_quat(np.roll(message.q, -1))
    assert (sent.inv() * Rotation.from_matrix(body)).magnitude() < 0.15

    def same_time():
        found = flight.received['odometry'][::-1]
        return [m for m in found if abs(stamp_of(m) - message.timestamp_sample * 1e-6) < 2e-6]

    flight.wait(same_time, 'the odometry')
    odometry = same_time()[0]
    twist, covariance = odometry.twist.twist, odometry.pose.covariance.reshape(6, 6)
    forward_right_down = FLU_TO_FRD @ [twist.linear.x, twist.linear.y, twist.linear.z]
    np.testing.assert_allclose(message.velocity, sent.apply(forward_right_down), atol=1e-4)
    rate = FLU_TO_FRD @ [twist.angular.x, twist.angular.y, twist.angular.z]
    np.testing.assert_allclose(message.angular_velocity, rate, atol=1e-5)
    variances = np.diag(to_ned @ covariance[:3, :3] @ to_ned.T)
    np.testing.assert_allclose(message.position_variance, variances, rtol=1e-4)


def test_px4_gets_nan_for_an_unknown_heading_and_a_count_of_resets(flight):
    before = flight.px4[-1].reset_counter
    assert flight.set('filter_node', 'initial_yaw', '').successful
    assert flight.call('filter_node/reset').success
    flight.play(Playback(FLIGHT.between(0, 0.8)))
    flight.wait(lambda: flight.px4[-1].reset_counter > before, 'the reset to be counted')
    last = flight.px4[-1]
    assert np.isnan(last.q).all() and np.isnan(last.orientation_variance).all()
    assert np.isfinite(last.position).all() and last.position.any()


def test_a_steady_output_on_wall_time_falls_silent_once_lost(rig):
    drive = replace(simulate_uwb(3, 2.0), truth=None)
    given = {'output_rate': 50, 'publish_when_lost': False, 'lost_std': 2}
    rig.start_filter({**anchor_parameters(drive.anchors), **rig.patient(), **given})
    statuses = rig.listen(DiagnosticStatus, 'status', HISTORY)
    rig.play(Playback(drive), finish=False)
    rig.wait(lambda: rig.poses and statuses and statuses[-1].message == 'lost', 'the loss')
    rig.fresh('/diagnostics')
    published = int(as_dict(rig.fresh('/diagnostics').status[0])['published'])
    assert int(as_dict(rig.fresh('/diagnostics').status[0])['published']) == published
    assert stamp_of(rig.poses[-1]) > drive.ranges.time[-1] + Playback(drive).shift
