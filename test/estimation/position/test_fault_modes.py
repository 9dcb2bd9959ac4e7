"""A further sensor that lies does no harm, and is named."""

import re
from dataclasses import replace

import numpy as np
import pytest
from attitude_scenes import changed, degrees, during, imu, only, waving
from position_scenes import PLANAR, clean, compiled, fed, misses, replayed

from empirical_kf.estimation import Estimator, Ranges, Recording, Series, Settings, Truth, replay
from empirical_kf.report import score

pytestmark = compiled


@pytest.fixture(scope='module')
def drive():
    return clean(1, 40.0, tag_height=1.0, odometry=True)


def harm(estimates, recording, start=5.0):
    alone = replay(replace(recording, readings={}), PLANAR)
    return misses(estimates, recording, start).mean() / misses(alone, recording, start).mean()


@pytest.mark.parametrize(
    ('change', 'words'),
    [
        (lambda time, values: 0 * values, 'leaves the twist zero'),
        (lambda time, values: values * ~during(time, 15, 25), 'the robot is carried'),
        (lambda time, values: values + during(time, 15, 25) * [1.5, 0, 0], 'slip'),
        (lambda time, values: values * [3, 3, 1], 'scale or unit'),
        (lambda time, values: -values, 'count backwards'),
        (lambda time, values: values * [1, 1, -1], 'sign of wz'),
    ],
)
def test_lying_wheels_do_no_harm_and_are_named(drive, change, words):
    spoilt = changed(drive, 'odometry', change)
    estimates, said = replayed(spoilt, PLANAR)
    scores = score(estimates, drive.truth, start=5)
    assert harm(estimates, spoilt) < 1.1 and words in said
    assert scores.position.coverage > 0.85 and scores.heading.coverage > 0.8


def test_sound_wheels_draw_no_warning(drive):
    estimates, said = replayed(drive, PLANAR)
    assert harm(estimates, drive) < 0.8 and 'disagree' not in said


def test_a_problem_ends_with_its_fault(drive):
    spoilt = changed(drive, 'odometry', lambda time, values: values * ~during(time, 5, 15))
    assert any('odometry' in text for text in fed(spoilt.between(0, 14), PLANAR).problems())
    assert fed(spoilt, PLANAR).problems() == []


def test_a_reset_ends_the_problem(drive):
    spoilt = changed(drive, 'odometry', lambda time, values: 0 * values)
    estimator = fed(spoilt.between(0, 14), PLANAR)
    estimator.reset()
    assert estimator.problems() == []


def test_wheels_whose_sign_is_corrected_are_taken_back():
    recording = clean(1, 100.0, tag_height=1.0, odometry=True)
    spoilt = changed(
        recording, 'odometry', lambda time, values: values * (1 - during(time, 0, 30) * [0, 0, 2])
    )
    assert fed(spoilt.between(0, 30), PLANAR).problems()
    assert fed(spoilt, PLANAR).problems() == []


def without(recording, names, start, end):
    readings = dict(recording.readings)
    for name in names:
        readings[name] = readings[name].select(~during(readings[name].time, start, end).ravel())
    return replace(recording, readings=readings)


@pytest.mark.parametrize('end', [35, 60])
def test_the_wheels_turn_the_heading_while_the_imu_is_silent(end):
    recording = clean(1, 60.0, tag_height=1.0, odometry=True, imu=True)
    recording = only(recording, 'gyro', 'accelerometer', 'odometry')
    estimates, said = replayed(without(recording, ['gyro', 'accelerometer'], 20, end), PLANAR)
    scores = score(estimates, recording.truth, start=28)
    assert scores.heading.coverage > 0.8 and scores.heading.mean < np.radians(5)
    assert 'gyro reads' not in said


def test_a_robot_that_boots_parked_draws_no_warning():
    recording = circling(0.0, 20.0, stop=0.0)
    time = recording.readings['gyro'].time
    noise = np.random.default_rng(0).normal(0, 0.01, (len(time), 3)) * [1, 0, 1]
    recording = replace(recording, readings=recording.readings | {'odometry': Series(time, noise)})
    assert 'disagree' not in replayed(recording, PLANAR)[1]


def test_an_accelerometer_that_works_loose_is_left_out():
    recording = only(clean(2, 40.0, tag_height=1.0, imu=True), 'gyro', 'accelerometer')
    spoilt = changed(
        recording,
        'accelerometer',
        lambda time, values: values + during(time, 15, 40) * np.outer(np.sin(2 * time), [4, 0, 0]),
    )
    estimates, said = replayed(spoilt, PLANAR)
    assert harm(estimates, spoilt, start=20) < 1.1 and 'accelerometer disagreed' in said


def circling(rate, duration, stop=np.inf):
    """Return a robot at 1 m/s that bends for 20 s and then turns steadily, with a perfect IMU."""
    time, random = np.arange(0, duration, 0.02), np.random.default_rng(0)
    speed = np.clip(time - 3, 0, 1) * np.clip(stop - time, 0, 1)
    turn = np.where(time < 20, 0.5 * np.sin(np.pi * time / 5), rate) * speed
    yaw = np.cumsum(turn) * 0.02
    place = np.cumsum(speed * np.exp(1j * yaw)) * 0.02
    position = np.column_stack([place.real, place.imag, np.ones(len(time))])
    low, high = position.min(axis=0) - 4, position.max(axis=0) + 4
    corners = [(x, y) for x in np.linspace(low[0], high[0], 3) for y in (low[1], high[1])]
    anchors = np.column_stack([corners, [0.3, 2.6, 2.8, 0.4, 0.5, 2.4]])
    link = np.arange(len(time)) % 6
    distance = np.linalg.norm(position - anchors[link], axis=1) + random.normal(0, 0.05, len(time))
    distance += random.normal(0, 0.05, 6)[link]
    zero = np.zeros(len(time))
    force = np.column_stack([np.gradient(speed, 0.02), speed * turn, zero + 9.81])
    return Recording(
        anchors={str(index): tuple(row) for index, row in enumerate(anchors)},
        ranges=Ranges(time, distance, link, tuple((str(index), '') for index in range(6))),
        readings={
            'gyro': Series(
                time, np.outer(turn, [0, 0, 1]) + random.normal(2e-3, 1e-3, force.shape)
            ),
            'accelerometer': Series(time, force + random.normal(0, 0.02, force.shape)),
            'odometry': Series(time[::5], np.column_stack([speed, zero, turn])[::5]),
        },
        truth=Truth(
            Series(time, position),
            Series(time, np.column_stack([zero, zero, np.sin(yaw / 2), np.cos(yaw / 2)])),
        ),
    )


def test_a_gentle_arc_does_not_pass_for_rest():
    recording = circling(0.006, 70)
    heading = score(replay(recording, PLANAR), recording.truth, start=20).heading
    assert np.degrees(heading.mean) < 1 and heading.coverage > 0.95


def test_a_parked_tag_keeps_its_error_and_its_covariance():
    recording = replace(circling(0.1, 3000, stop=60), readings={})
    estimates = replay(recording)
    spread = np.sqrt(np.trace(estimates.position_covariance, axis1=1, axis2=2))
    arrived = (estimates.time > 100) & (estimates.time < 200)
    assert spread[-5000:].mean() < 1.5 * spread[arrived].mean()
    errors = (misses(estimates, recording, start, start + 100).mean() for start in (100, 2900))
    assert next(errors) + 0.05 > next(errors)


def test_a_gyro_that_reads_high_is_corrected_and_its_remedy_works():
    scene = imu(waving(), 60)
    high = changed(scene, 'gyro', lambda time, values: 1.15 * values)
    estimates, said = replayed(high)
    assert degrees(estimates, scene, start=30) < 3
    scale = float(re.search(r'gyro_scale:=([\d.]+)', said)[1])
    assert scale == pytest.approx(1 / 1.15, abs=0.04)
    assert 'gyro' not in replayed(high, Settings(gyro_scale=scale))[1]


@pytest.mark.parametrize('noise', [0.01, 0.05])
def test_the_variance_of_the_rate_is_the_gyros(noise):
    scene, random = imu(waving(size=0.1), 20), np.random.default_rng(0)
    true = scene.readings['gyro'].values
    estimator = Estimator()
    noisy = changed(
        scene, 'gyro', lambda time, values: values + random.normal(0, noise, true.shape)
    )
    for measurement in noisy.measurements():
        estimator.add(measurement)
    scatter = np.diff(noisy.readings['gyro'].values, 2, axis=0).var() / 6
    assert estimator.estimate().twist_covariance.diagonal()[3:] == pytest.approx(scatter, rel=0.4)
