"""Position and orientation together, from ranges with odometry, several tags or an IMU."""

from dataclasses import replace

import numpy as np
import pytest
from attitude_scenes import only
from position_scenes import (
    PLANAR,
    TAGS,
    clean,
    compiled,
    fed,
    misses,
    reframed,
    spliced,
    turn_miss,
    without,
)

from empirical_kf.estimation import Series, Settings, replay
from empirical_kf.report import score
from empirical_kf.simulation import simulate_uwb

pytestmark = compiled
IMU = ('gyro', 'accelerometer', 'magnetometer')


def wheels(seed=0, duration=40.0, **options):
    return simulate_uwb(seed, duration, tag_height=1.0, odometry=True, **options)


def judge(drive, settings, start):
    """Return the error as a share of that from ranges alone, and the mean angle in degrees."""
    scores = score(replay(drive, settings), drive.truth, start=start)
    alone = score(replay(replace(drive, readings={}), settings), drive.truth, start=start)
    angle = scores.attitude or scores.heading
    assert scores.position.coverage > 0.85 and angle.coverage > 0.85
    return scores.position.mean / alone.position.mean, np.degrees(angle.mean)


@pytest.mark.parametrize('yaw', np.arange(8) * np.pi / 4)
def test_odometry_finds_any_heading(yaw):
    share, angle = judge(reframed(wheels(duration=20.0), yaw), PLANAR, 5)
    assert share < 0.8 and angle < 2


def test_the_heading_is_reported_as_unknown_until_the_robot_moves():
    estimates = replay(wheels(), PLANAR)
    variance = estimates.attitude_covariance[:, 2, 2]
    assert variance[np.isfinite(variance)][0] > 3 and variance[-1] < 0.01


def test_odometry_that_goes_silent_leaves_ranges_alone_and_is_taken_up_again():
    drive = without(wheels(), 10, 25, ['odometry'])
    assert judge(drive.between(0, 25), PLANAR, 12)[0] < 1.1
    share, angle = judge(drive, PLANAR, 30)
    assert share < 0.8 and angle < 2


@pytest.mark.parametrize(
    ('gain', 'offset'), [(0, (0, 0, 0)), (1, (1, 0, 0)), (1, (0, 0, 0.6)), (1, (150, 0, 50))]
)
def test_wheels_that_slip_are_survived(gain, offset):
    for seed in range(3):
        drive = wheels(seed)
        series = drive.readings['odometry']
        slipping = (np.abs(series.time - 13) < 1.5)[:, None]
        values = np.where(slipping, gain * series.values + offset, series.values)
        estimates = replay(
            replace(drive, readings={'odometry': Series(series.time, values)}), PLANAR
        )
        assert misses(estimates, drive, start=17.5).max() < 0.8
        scores = score(estimates, drive.truth, start=30)
        assert scores.position.mean < 0.08
        assert np.degrees((scores.attitude or scores.heading).mean) < 5


def test_the_heading_is_found_again_after_being_carried_off():
    share, angle = judge(spliced(wheels(), 10, 20), PLANAR, 16)
    assert share < 0.8 and angle < 2


@pytest.mark.parametrize('height', [1.0, None])
@pytest.mark.parametrize('yaw', [0.0, 2.0, 4.0])
def test_several_tags_give_the_heading(height, yaw):
    drive = reframed(simulate_uwb(1, 20.0, tags=TAGS, rate=180, tag_height=height), yaw)
    assert judge(drive, Settings(tag_height=height), 2)[1] < 5


def test_one_tag_on_an_arm_gives_the_base_once_odometry_gives_the_heading():
    drive = wheels(tags={'mast': (0.5, 0.2, 0.0)})
    assert misses(replay(drive, PLANAR), drive, start=8).mean() < 0.05


@pytest.mark.thorough
@pytest.mark.parametrize('height', [1.0, None])
@pytest.mark.parametrize(
    ('sensors', 'yaw', 'limit'),
    [
        (IMU, 0.0, 2),
        (IMU, 2.0, 12),
        (IMU[:2], 2.0, 12),
        ((*IMU, 'odometry'), 0.0, 2),
        ((*IMU, 'odometry'), 2.0, 2),
        ((*IMU[:2], 'odometry'), 2.0, 2),
    ],
)
def test_an_imu_gives_an_honest_attitude_and_no_worse_a_position(height, sensors, yaw, limit):
    for seed in range(2):
        drive = simulate_uwb(seed, 50.0, tag_height=height, imu=True, odometry=True)
        drive = reframed(only(drive, *sensors), yaw)
        share, angle = judge(drive, Settings(tag_height=height), 20)
        assert share < 1.05 and angle < limit


def test_tags_turn_an_imu_into_the_anchors_frame():
    drive = reframed(simulate_uwb(0, 30.0, imu=True, tags=TAGS, rate=120), 1.0)
    assert judge(drive, Settings(), 5)[1] < 3


def test_a_given_field_fixes_the_frame():
    drive = reframed(simulate_uwb(0, 20.0, imu=True), np.pi / 2)
    assert judge(drive, Settings(field_reference=(-20e-6, 0, -44e-6)), 2)[1] < 2


@pytest.mark.parametrize('late', [IMU, IMU[:1], IMU[1:2], IMU[2:], ('odometry',), ('range',)])
def test_a_sensor_may_appear_late(late):
    drive = without(wheels(imu=True), 0, 8, late)
    share, angle = judge(drive, PLANAR, 20)
    assert share < 0.9 and angle < 6


def test_an_imu_that_drops_out_is_taken_up_again():
    drive = without(wheels(imu=True), 10, 16, IMU)
    assert misses(replay(drive, PLANAR), drive, start=3).max() < 1.0
    assert judge(drive, PLANAR, 25)[1] < 3


def test_the_live_estimate_holds_the_twist():
    drive = clean(0, 15.0, tag_height=1.0, odometry=True)
    estimator = fed(drive, PLANAR)
    estimate, (forward, _, turn) = estimator.estimate(), drive.readings['odometry'].values[-1]
    assert turn_miss(estimator, drive) < 2
    assert np.linalg.norm(estimate.velocity) == pytest.approx(forward, abs=0.1)
    assert estimate.angular_rate == pytest.approx((0, 0, turn), abs=0.1)
    assert (np.diag(estimate.pose_covariance) > 0).tolist() == [1, 1, 0, 0, 0, 1]
