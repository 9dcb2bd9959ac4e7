"""A visual odometry, in a frame of its own, beside ranges."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from source_scenes import (
    PLANAR,
    coverage,
    errors,
    pose,
    quaternions,
    scene,
    vio,
    wheels,
    yaw_errors,
)

from empirical_kf.estimation import Estimator, Recording, Series, kernel, replay

pytestmark = pytest.mark.skipif(not kernel.COMPILED, reason='slow without the Cython kernel')


def outside_gap(time):
    return (time < 14) | (time > 22)


def in_gap(track):
    return track.select(~outside_gap(track.time))


@pytest.mark.parametrize('yaw', [0.0, 2.0, np.pi])
def test_it_finds_its_yaw_and_carries_the_pose_through_a_gap(yaw):
    recording = scene(24, outside_gap, vio=vio(24, yaw))
    track = in_gap(replay(recording, PLANAR))
    assert errors(track, recording).max() < 0.3
    assert yaw_errors(track).max() < 0.04
    assert coverage(track, recording) > 0.9


def test_smoothing_closes_the_gap_from_both_ends():
    recording = scene(26, outside_gap, vio=vio(26, walk=0.02))
    filtered, smoothed = (replay(recording, PLANAR, smooth=smooth) for smooth in (False, True))
    assert errors(smoothed, recording).mean() < errors(filtered, recording).mean()


def jump(values, after):
    values[after, :3] += 2.0, -1.0, 0.5


def restart(values, after):
    back = Rotation.from_quat(values[after][0, 3:]).inv()
    values[after, :3] = back.apply(values[after, :3] - values[after][0, :3])
    values[after, 3:] = (back * Rotation.from_quat(values[after, 3:])).as_quat()


def glitch(values, after):
    values[np.argmax(after), :3] = 1e4


def blackout(values, after):
    values[np.argmax(after) :][:8, 3:] = 0.0


@pytest.mark.parametrize('fault', [jump, restart, glitch, blackout])
def test_it_survives_a_fault_with_no_anchor_in_reach(fault):
    readings = vio(22)
    fault(readings.values, readings.time > 17)
    recording = scene(22, outside_gap, vio=readings)
    track = in_gap(replay(recording, PLANAR))
    assert errors(track, recording).max() < 0.45
    assert yaw_errors(track).max() < 0.1


@pytest.mark.parametrize('speed', [0.0, 2.0])
def test_one_that_freezes_or_runs_away_is_left_out(speed):
    readings = vio(30)
    lost = readings.values[readings.time > 12]
    readings.values[readings.time > 12, :3] = lost[0, :3] + speed * (lost[:, :3] - lost[0, :3])
    recording = scene(30, vio=readings)
    with_it, without = (replay(one, PLANAR) for one in (recording, scene(30)))
    late = [errors(one, recording)[one.time > 15].mean() for one in (with_it, without)]
    assert late[0] < 1.3 * late[1]


@pytest.mark.parametrize('factor', [0.0, -1.0])
def test_wheels_that_never_count_or_count_backwards_are_blamed_beside_it(factor):
    odometry, said = wheels(16), []
    recording = scene(16, vio=vio(16), odometry=Series(odometry.time, factor * odometry.values))
    track = replay(recording, PLANAR, notify=said.append)
    track = track.select(track.time > 12)
    assert errors(track, recording).mean() < 0.07 and yaw_errors(track).mean() < 0.05
    assert 'the odometry disagree' in [text for text in said if 'disagree' in text][-1]


def test_one_that_jitters_is_kept():
    readings, said = vio(22), []
    readings.values[:, :3] += np.random.default_rng(0).normal(0, 0.025, (len(readings.time), 3))
    recording = scene(22, outside_gap, vio=readings)
    track = in_gap(replay(recording, PLANAR, notify=said.append))
    assert errors(track, recording).max() < 0.3
    assert not any('disagree' in text for text in said)


def test_a_climb_settles_the_side_of_level_anchors_until_the_landing():
    plain, readings = scene(16), vio(16)
    anchors = {name: (x, y, 1.5) for name, (x, y, _) in plain.anchors.items()}

    def lift(time):
        return np.outer(4 * np.sin(np.pi * np.clip(time / 11 - 0.2, 0, 1)) ** 2, [0, 0, 1])

    ranges, truth = plain.ranges, plain.truth.position.values + lift(plain.ranges.time)
    distance = np.linalg.norm(truth - np.array(list(anchors.values()))[ranges.link], axis=1)
    distance += np.random.default_rng(0).normal(0, 0.05, len(distance))
    readings.values[:, :3] += lift(readings.time)
    ranges = replace(ranges, distance=distance)
    track = replay(Recording(anchors=anchors, ranges=ranges, readings={'vio': readings}))
    landed = track.select(track.time > 14)
    assert landed.position[:, 2] == pytest.approx(0.5, abs=0.2)
    assert landed.position_covariance[:, 2, 2].max() < 0.3**2


def test_its_roll_and_pitch_turn_a_lever_arm_and_are_published():
    readings, tilt, lever = vio(8), Rotation.from_euler('xy', [0.3, -0.4]), (0.0, 0.0, 1.0)
    readings.values[:, 3:] = (Rotation.from_quat(readings.values[:, 3:]) * tilt).as_quat()
    recording = scene(8, vio=readings)
    attitudes = Rotation.from_quat(recording.truth.attitude.values) * tilt
    tags, ranges = recording.truth.position.values + attitudes.apply(lever), recording.ranges
    anchors = np.array(list(recording.anchors.values()))[ranges.link]
    ranges = replace(ranges, distance=np.linalg.norm(tags - anchors, axis=1))
    recording = replace(recording, ranges=ranges, tags={'': lever})
    track = replay(recording)
    assert errors(track, recording)[-20:].max() < 0.08
    assert (Rotation.from_quat(track.quaternion[-1]) * attitudes[-1].inv()).magnitude() < 0.05


@pytest.mark.parametrize('rate', [3.0, 4.0])
@pytest.mark.parametrize('yaw', [0.5, 2.0])
def test_a_sudden_spin_is_not_taken_for_a_jump_of_its_frame(rate, yaw):
    readings = vio(22, yaw)
    spin = quaternions(rate * np.clip(readings.time - 16, 0, 1))
    turned = Rotation.from_quat(readings.values[:, 3:]) * Rotation.from_quat(spin)
    readings.values[:, 3:] = turned.as_quat()
    recording = scene(22, outside_gap, vio=readings)
    assert errors(in_gap(replay(recording, PLANAR)), recording).max() < 0.3


def test_its_mounting_is_taken_off():
    readings, place, angles = vio(22), (0.4, -0.2, 0.3), (-np.pi / 2, 0.0, -np.pi / 2)
    body = Rotation.from_quat(readings.values[:, 3:])
    camera = (body * Rotation.from_euler('xyz', angles)).as_quat()
    values = np.column_stack([readings.values[:, :3] + body.apply(place), camera])
    settings = replace(PLANAR, vio_position=place, vio_rotation=angles)
    mounted = replay(scene(8, vio=Series(readings.time, values)).between(0, 8), settings)
    plain = replay(scene(8, vio=readings).between(0, 8), PLANAR)
    np.testing.assert_allclose(mounted.position, plain.position, atol=1e-6)


def test_a_given_pose_starts_it_with_no_anchors():
    estimator, (position, yaw) = Estimator(PLANAR), pose(np.array([0.01, 9.91]))
    estimator.set_pose(position[0], quaternions(yaw[0])[0], np.diag([0.01, 0.01, 0, 0, 0, 1e-3]))
    for reading in scene(10, None, vio=vio(10)).measurements():
        estimator.add(reading)
    assert estimator.estimate().position == pytest.approx(position[1], abs=0.25)


def test_live_readings_give_what_a_replay_does():
    recording, estimator = scene(5, vio=vio(5)), Estimator(PLANAR, anchors=scene(1).anchors)
    for measurement in recording.measurements():
        estimator.add(measurement)
    assert estimator.estimate().position == pytest.approx(replay(recording, PLANAR).position[-1])
