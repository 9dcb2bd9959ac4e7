"""The generated vehicles' sensors, integrated or differenced, against their ground truth."""

from functools import cache

import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid
from scipy.spatial.transform import Rotation, Slerp

from benchmark.generators import trajectories
from benchmark.generators.vehicles import KINDS, generate_vehicle, inertial_signals, kind_of

TIME = np.arange(16001) / 400


@cache
def vehicle(kind, duration=60.0):
    return generate_vehicle(next(seed for seed in range(12) if kind_of(seed) == kind), duration)


def sampled(time, series):
    return np.column_stack([np.interp(time, series.time, axis) for axis in series.values.T])


def true_twist(recording):
    """The body's forward speed and yaw rate at the odometry's times."""
    time, truth = recording.truth.position.time, recording.truth
    attitude = Rotation.from_quat(truth.attitude.values)
    forward = attitude.inv().apply(np.gradient(truth.position.values, time, axis=0))[:, 0]
    yaw_rate = np.gradient(np.unwrap(attitude.as_euler('ZYX')[:, 0]), time)
    stamps = recording.readings['odometry'].time
    return np.column_stack([np.interp(stamps, time, part) for part in (forward, yaw_rate)])


def test_any_twelve_seeds_hold_every_kind_and_a_seed_repeats():
    assert all({kind_of(first + n) for n in range(12)} == set(KINDS) for first in range(12))
    first, again, other = (generate_vehicle(seed, 40.0) for seed in (0, 0, 12))
    assert np.array_equal(first.recording.ranges.distance, again.recording.ranges.distance)
    assert np.array_equal(first.vio.values, again.vio.values)
    assert first.recording.anchors != other.recording.anchors


@pytest.mark.parametrize('wheeled', [True, False], ids=['carried_robot', 'agile_drone'])
def test_a_perfect_imu_integrates_to_the_trajectory(wheeled):
    generator = np.random.default_rng(0)
    if wheeled:
        robot = trajectories.drive(TIME, generator, parked=(16.0, 34.0))
        path = trajectories.carry(robot, (20.0, 30.0), generator)
    else:
        path = trajectories.fly(TIME, generator, agile=True)
    rate, force = inertial_signals(path)
    matrices = [path.attitude[0].as_matrix()]
    for step in Rotation.from_rotvec((rate[1:] + rate[:-1]) / 2 / 400).as_matrix():
        matrices.append(matrices[-1] @ step)
    attitude = Rotation.from_matrix(matrices)
    velocity = cumulative_trapezoid(attitude.apply(force) - [0, 0, 9.80665], TIME, axis=0)
    position = path.position[0] + cumulative_trapezoid(velocity, TIME[1:], axis=0)
    assert (attitude.inv() * path.attitude).magnitude().max() < 1e-4
    assert np.linalg.norm(position - path.position[2:], axis=1).max() < 0.05


@pytest.mark.parametrize('kind', ['bends', 'carried', 'agile_drone'])
def test_the_imu_follows_the_ground_truth_over_each_second(kind):
    recording = vehicle(kind).recording
    time, truth = recording.truth.position.time, recording.truth
    attitude = Rotation.from_quat(truth.attitude.values)
    velocity = np.gradient(truth.position.values, time, axis=0)
    force = attitude.apply(sampled(time, recording.readings['accelerometer']))
    gained = cumulative_trapezoid(force - [0, 0, 9.80665], time, axis=0, initial=0)
    assert np.abs(np.diff((gained - velocity)[:-50:50], axis=0)).max() < 0.5
    turned = np.cumsum((attitude[:-1].inv() * attitude[1:]).as_rotvec(), axis=0)
    gyro = cumulative_trapezoid(sampled(time, recording.readings['gyro']), time, axis=0)
    assert np.abs(np.diff((gyro - turned)[:-50:50], axis=0)).max() < 0.05


@pytest.mark.parametrize('kind', [kind for kind in KINDS if 'drone' not in kind])
def test_the_wheels_are_sound_outside_their_fault(kind):
    run = vehicle(kind)
    odometry, true = run.recording.readings['odometry'], true_twist(run.recording)
    read = odometry.values[:, [0, 2]]
    start, end = run.fault or (np.inf, np.inf)
    faulty = (odometry.time >= start) & (odometry.time < end)
    gain = {'wheels_dead': 0, 'wheels_reversed': -1}.get(kind, 1)
    assert np.abs(read - gain * true)[~faulty].mean() < 0.04 < np.abs(true).mean()
    if kind == 'wheels_spin':
        assert (read - true)[faulty, 0].mean() > 0.3
    elif run.fault:
        moved = np.diff(sampled(run.fault, run.recording.truth.position), axis=0)
        assert not read[faulty].any() and np.linalg.norm(moved) > 0.5


def test_an_arc_is_long_and_gentle():
    recording = vehicle('arc', 120.0).recording
    time, true = recording.readings['odometry'].time, true_twist(recording)
    speed, yaw_rate = np.abs(true[(time > 46) & (time < 80)]).T
    assert speed.min() > 0.3
    assert 0.002 < yaw_rate.min() <= yaw_rate.max() < 0.008


def test_an_agile_drone_is_fast_and_climbs():
    position = vehicle('agile_drone').recording.truth.position
    velocity = np.gradient(position.values, position.time, axis=0)
    assert 5 < np.hypot(*velocity[:, :2].T).max() < 10.1
    assert velocity[:, 2].min() < -0.7 and velocity[:, 2].max() > 0.7


def test_the_visual_odometry_is_upright_and_walks_as_stated():
    run = vehicle('agile_drone', 120.0)
    truth = run.recording.truth
    place = sampled(run.vio.time, truth.position)
    true = Slerp(truth.attitude.time, Rotation.from_quat(truth.attitude.values))(run.vio.time)
    frame = Rotation.from_quat(run.vio.values[:, 3:]) * true.inv()
    assert np.abs(frame.as_rotvec()[:, :2]).max() < 2e-3
    steps = np.diff(place, axis=0)
    length = np.linalg.norm(steps, axis=1)
    moving = length > 0.05
    slip = np.diff(run.vio.values[:, :3], axis=0) - frame[1:].apply(steps)
    turn = (frame[1:] * frame[:-1].inv()).as_rotvec()[:, 2]
    assert np.std(slip[moving] / length[moving, None] ** 0.5) == pytest.approx(0.02, rel=0.1)
    assert np.std(turn[moving] / length[moving] ** 0.5) == pytest.approx(0.005, rel=0.1)


def test_range_errors_persist_from_round_to_round():
    recording = vehicle('bends').recording
    ranges, anchors = recording.ranges, np.array(list(recording.anchors.values()))
    offset = sampled(ranges.time, recording.truth.position) - anchors[ranges.link]
    error = (ranges.distance - np.linalg.norm(offset, axis=1)).reshape(-1, 8)
    error -= np.median(error, axis=0)
    assert np.corrcoef(error[1:].ravel(), error[:-1].ravel())[0, 1] > 0.5
    assert 0.01 < np.mean(error > 0.3) < 0.25
