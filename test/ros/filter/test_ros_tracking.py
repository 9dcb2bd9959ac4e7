"""filter_node, as a real process, tracks real and simulated recordings just as `replay` does."""

import json
import sys
from dataclasses import replace

import numpy as np
import pytest
from ros_rig import anchor_parameters, as_estimates, assert_equals_replay, running_rig
from scipy.spatial.transform import Rotation

from empirical_kf import files, report
from empirical_kf.estimation import Estimator, Series, Settings, replay
from empirical_kf.simulation import simulate_uwb
from empirical_kf.simulation.satellite import simulate_satellite

pytest.importorskip('rclpy')

from nav_msgs.msg import Odometry, Path
from sensor_msgs.msg import Imu
from visualization_msgs.msg import Marker, MarkerArray

from empirical_kf.fields import stamp_of, xyz
from empirical_kf.ros.player.playback import Playback


def as_sent(recording):
    """sensor_msgs/Range holds single precision."""
    distance = recording.ranges.distance.astype(np.float32)
    return replace(recording, ranges=replace(recording.ranges, distance=distance))


def final_estimate(recording, settings):
    estimator = Estimator(settings, None, recording.anchors, recording.tags)
    for measurement in recording.measurements():
        estimator.add(measurement)
    return estimator.estimate()


def by_namespace(array):
    spaces = {}
    for marker in array.markers:
        spaces.setdefault(marker.ns, []).append(marker)
    return spaces


PLANAR = Settings(tag_height=0.3)
DRIVE = as_sent(simulate_uwb(3, 15.0, tag_height=0.3, grouped=True, odometry=True))


@pytest.fixture(scope='module')
def drive():
    """Ranges come in rounds that share a stamp, each in a message of its own."""
    with running_rig() as rig:
        given = {**anchor_parameters(DRIVE.anchors), 'tag_height': 0.3}
        rig.start_filter({**given, **rig.patient(), 'path_length': 40})
        rig.listen(Odometry, 'odometry')
        rig.listen(Path, 'path')
        rig.listen(MarkerArray, 'markers')
        rig.before_start = rig.fresh('markers')
        rig.play(Playback(DRIVE))
        yield rig


def test_live_equals_replay(drive):
    live = as_estimates(drive.poses, Playback(DRIVE).shift)
    replayed = replay(DRIVE, PLANAR)
    assert_equals_replay(live, replayed, 1e-6)
    np.testing.assert_allclose(
        live.position_covariance[:, :2, :2], replayed.position_covariance[:, :2, :2], atol=1e-7
    )


def test_odometry_has_its_twist_in_the_body_frame(drive):
    drive.wait(lambda: len(drive.received['odometry']) == len(drive.poses), 'odometry')
    last, estimate = drive.received['odometry'][-1], final_estimate(DRIVE, PLANAR)
    assert (last.header.frame_id, last.child_frame_id) == ('map', 'base_link')
    assert last.pose == drive.poses[-1].pose
    to_body = Rotation.from_quat(estimate.quaternion).inv()
    assert to_body.magnitude() > 0.2
    assert xyz(last.twist.twist.linear) == pytest.approx(to_body.apply(estimate.velocity), abs=1e-6)
    expected = to_body.as_matrix() @ estimate.twist_covariance[:3, :3] @ to_body.as_matrix().T
    twist = last.twist.covariance.reshape(6, 6)
    np.testing.assert_allclose(twist[:2, :2], expected[:2, :2], atol=1e-8)
    wheels = DRIVE.readings['odometry'].values[-1]
    assert last.twist.twist.linear.x == pytest.approx(wheels[0], abs=0.2)


def test_covariances_can_be_inverted_and_fixed_axes_are_small(drive):
    for message in drive.received['odometry']:
        for covariance in (message.pose.covariance, message.twist.covariance):
            np.linalg.cholesky(covariance.reshape(6, 6))
    assert list(drive.poses[-1].pose.covariance[[14, 21, 28]]) == [1e-6] * 3


def test_path_is_bounded_and_current(drive):
    path = drive.fresh('path')
    assert len(path.poses) == 40
    assert path.header.frame_id == path.poses[0].header.frame_id == 'map'
    assert 0 <= stamp_of(drive.poses[-1]) - stamp_of(path.poses[-1]) <= 0.1


def test_anchors_are_labelled_even_before_start_up(drive):
    spaces = by_namespace(drive.before_start)
    assert set(spaces) == {'anchors', 'anchor_labels'}
    places = [xyz(marker.pose.position) for marker in spaces['anchors']]
    labels = [marker.text for marker in spaces['anchor_labels']]
    assert dict(zip(labels, places)) == DRIVE.anchors


def test_markers_show_the_ranges_and_the_95_percent_region(drive):
    spaces = by_namespace(drive.fresh('markers'))
    points = np.array([xyz(point) for point in spaces['ranges'][0].points])
    lengths = np.linalg.norm(points[1::2] - points[::2], axis=1)
    assert sorted(lengths) == pytest.approx(sorted(DRIVE.ranges.distance[-6:]))
    colours = spaces['ranges'][0].colors
    assert len(colours) == len(points) and np.median([item.g - item.r for item in colours]) > 0
    (region,) = spaces['covariance']
    turn = region.pose.orientation
    axes = Rotation.from_quat([turn.x, turn.y, turn.z, turn.w]).as_matrix()
    shown = axes @ np.diag(np.square(xyz(region.scale)) / 4) @ axes.T
    covariance = drive.poses[-1].pose.covariance.reshape(6, 6)
    np.testing.assert_allclose(shown[:2, :2], 5.991 * covariance[:2, :2], atol=1e-8)
    assert region.type == Marker.SPHERE


def test_diagnostics_count_each_sensor(drive):
    ranges = len(DRIVE.ranges.time)
    drive.wait(lambda: drive.count('range', 'received') == ranges, 'the count')
    drive.wait(lambda: drive.status('filter')['state'] == 'lost', 'the outage to be told')
    assert drive.status('filter')['message'].startswith('lost')
    assert drive.count('odometry', 'received') == len(DRIVE.readings['odometry'].time)
    assert {'rate (Hz)', 'age (s)', 'skipped'} < set(drive.status('range'))


SATELLITE = simulate_satellite(2, 40.0, eclipse=(0.7, 2.0))


@pytest.fixture(scope='module')
def satellite():
    """It ends in eclipse, where the attitude is far less certain about one axis."""
    with running_rig() as rig:
        rig.start_filter(rig.patient())
        rig.listen(Imu, 'attitude')
        rig.listen(MarkerArray, 'markers')
        rig.play(Playback(SATELLITE))
        rig.wait(lambda: len(rig.received['attitude']) == len(rig.poses), 'attitude')
        yield rig


def test_satellite_equals_replay_and_follows_the_truth(satellite):
    live = as_estimates(satellite.poses, Playback(SATELLITE).shift)
    assert_equals_replay(live, replay(SATELLITE))
    error = report.score(live.select(live.time < 28), SATELLITE.truth, start=5).attitude
    assert np.degrees(error.rms) < 2


def test_pose_covariance_is_about_world_axes_and_attitude_about_body_axes(satellite):
    pose, attitude = satellite.poses[-1].pose, satellite.received['attitude'][-1]
    assert attitude.orientation == pose.pose.orientation
    assert attitude.header.frame_id == 'base_link'
    assert attitude.linear_acceleration_covariance[0] == -1
    assert list(pose.covariance[[0, 7, 14]]) == [1e6] * 3
    offline = replay(SATELLITE)
    in_world = np.linalg.eigh(offline.attitude_covariance[-1])[1][:, -1]
    in_body = Rotation.from_quat(offline.quaternion[-1]).inv().apply(in_world)
    assert abs(in_world @ in_body) < 0.9
    for covariance, direction in (
        (pose.covariance.reshape(6, 6)[3:, 3:], in_world),
        (attitude.orientation_covariance.reshape(3, 3), in_body),
    ):
        assert abs(np.linalg.eigh(covariance)[1][:, -1] @ direction) > 0.98


def test_markers_show_the_axes_and_both_vectors(satellite):
    spaces = by_namespace(satellite.fresh('markers'))
    truth = Rotation.from_quat(SATELLITE.truth.attitude.values[-1]).as_matrix()
    axes = np.array([xyz(marker.points[1]) for marker in spaces['body_axes']]).T
    np.testing.assert_allclose(2 * axes, truth, atol=0.4)
    field = SATELLITE.readings['field_reference'].values[-1]
    for kind in ('measured', 'predicted'):
        tip = xyz(spaces[f'magnetometer_{kind}'][0].points[1])
        assert tip @ field / np.linalg.norm(field) > 0.98


def test_the_ordinary_executor_gives_the_same_estimates():
    """Humble has no EventsExecutor."""
    script = (
        'import sys; sys.modules["rclpy.experimental"] = None\n'
        'from empirical_kf.ros.filter_node import main; sys.exit(main())'
    )
    with running_rig() as rig:
        given = {**anchor_parameters(DRIVE.anchors), 'tag_height': 0.3, **rig.patient()}
        path = rig.ros.folder / 'given.yaml'
        path.write_text(json.dumps(given))
        arguments = ['--ros-args', '--params-file', str(path), '-r', f'__ns:={rig.ros.namespace}']
        rig.watch(rig.ros.run([sys.executable, '-c', script, *arguments]))
        live = as_estimates(rig.play(Playback(DRIVE)), Playback(DRIVE).shift)
    assert_equals_replay(live, replay(DRIVE, PLANAR), 1e-6)


def test_the_player_loops_a_track_with_photodiodes(tmp_path):
    normals = np.vstack([np.eye(3), -np.eye(3)])
    recording = simulate_satellite(1, 10.0, eclipse=(2.0, 2.0))
    readings = dict(recording.readings)
    sun = readings.pop('sun')
    readings['photodiodes'] = Series(sun.time, np.maximum(sun.values @ normals.T, 0))
    diodes = {'photodiode_normals': normals.ravel().tolist()}
    recording = replace(recording, readings=readings, parameters=diodes)
    files.write_track(recording, tmp_path / 'track')
    with running_rig() as rig:
        rig.start_filter({**diodes, 'sun_field': 'axes', **rig.patient()})
        playing = {'recording': tmp_path / 'track', 'playback_rate': 10, 'playback_loop': True}
        rig.ros.start('player_node', playing)
        rig.said('time went back')
        live = as_estimates(rig.poses, Playback(recording).shift)
        assert 'cannot subscribe' not in rig.filter.log
    live = live.select(slice(np.argmax(live.time) + 1))
    offline = replay(recording, Settings(photodiode_normals=normals.ravel()))
    found, expected = (report.score(one, recording.truth, start=4) for one in (live, offline))
    assert found.attitude.rms == pytest.approx(expected.attitude.rms, rel=0.05)


def test_a_broad_trial(data):
    trial = next((data / 'attitude' / 'broad').glob('07*'))
    recording = files.read_recording(trial)
    moving = recording.truth.intervals[0, 0]
    recording = recording.between(moving - 5, moving + 15)
    playback = Playback(recording)
    with running_rig() as rig:
        rig.start_filter(rig.patient())
        live = as_estimates(rig.play(playback), playback.shift)
    assert_equals_replay(live, replay(recording))
    # Madgwick's filter has 6.5 degrees on the whole of this trial.
    assert np.degrees(report.score(live, recording.truth).attitude.rms) < 6.5
