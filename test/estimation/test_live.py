"""Prediction, the status, the saved state, the first yaw and the declination, with no ROS."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation import Estimator, Range, Reading, Settings, replay
from empirical_kf.estimation.live.saved_state import CALIBRATION, Uncertain
from empirical_kf.estimation.live.status import Monitor, Tracking
from empirical_kf.simulation import simulate_uwb

PLANAR = Settings(tag_height=0.3)
DRIVE = simulate_uwb(1, 22.0, tag_height=0.3, odometry=True, offset_deviation=0.1)
ANCHORS = DRIVE.anchors


def fed(measurements, settings=PLANAR, saved=None, anchors=ANCHORS):
    estimator = Estimator(settings, None, anchors)
    if saved:
        estimator.resume(saved)
    for measurement in measurements:
        estimator.add(measurement)
    return estimator


def parked(place, start=0.0, seconds=2.0, anchors=ANCHORS, imu=False):
    noise = np.random.default_rng(0)
    for step in range(round(seconds * 50)):
        time, anchor = start + step / 50, list(anchors)[step % len(anchors)]
        yield Reading(time, 'odometry', (0.0, 0.0, 0.0))
        if imu:
            yield Reading(time, 'gyro', noise.normal(0, 0.002, 3))
            yield Reading(time, 'accelerometer', noise.normal((0, 0, 9.81), 0.02))
        yield Range(time, anchor, math.dist(anchors[anchor], place) + noise.normal(0, 0.03))


def yaw_of(quaternion):
    return Rotation.from_quat(quaternion).as_euler('ZYX')[0]


def yaw_error(estimate):
    truth = DRIVE.truth.attitude
    true = yaw_of(truth.values[np.searchsorted(truth.time, estimate.time)])
    return abs(math.remainder(yaw_of(estimate.quaternion) - true, math.tau))


@pytest.fixture(scope='module')
def shift():
    return fed(DRIVE.between(0, 12).measurements())


def test_a_prediction_is_that_of_constant_velocity_and_changes_nothing():
    settings = Settings(tag_height=0.3, process_noise=0.4, method='paper')
    estimator = fed(replace(DRIVE, readings={}).between(0, 11).measurements(), settings)
    now, later = estimator.estimate(), estimator.estimate(estimator.time + 5)
    np.testing.assert_allclose(later.position, now.position + 5 * now.velocity, atol=1e-3)
    grown = later.twist_covariance[0, 0] - now.twist_covariance[0, 0]
    assert later.time == now.time + 5 and grown == pytest.approx(0.4 * 5, rel=0.02)
    np.testing.assert_array_equal(estimator.estimate().pose_covariance, now.pose_covariance)
    assert estimator.estimate(now.time - 1).time == now.time


def test_replay_at_a_rate_is_the_estimator_s_prediction_through_a_gap():
    ranges = DRIVE.ranges
    kept = ranges.select((ranges.time < 3) | ((ranges.time > 5) & (ranges.time < 6)))
    recording = replace(DRIVE, ranges=kept, readings={})
    rows = replay(recording, PLANAR, output_rate=7)
    np.testing.assert_allclose(np.diff(rows.time), 1 / 7)
    in_gap = rows.position_covariance[(rows.time > 3) & (rows.time < 5), 0, 0]
    assert len(in_gap) == 13 and (np.diff(in_gap) > 0).all() and rows.time[-1] > 5.8
    for row in (3, 25, -1):
        time = rows.time[row]
        live = fed(recording.between(0, time + 1e-6).measurements()).estimate(time)
        np.testing.assert_allclose(rows.position[row], live.position, atol=1e-6)


def test_replay_at_a_rate_pauses_in_a_gap_of_hours_and_refuses_a_rate_of_zero():
    ranges = DRIVE.between(0, 4).ranges
    apart = replace(ranges, time=ranges.time + 7200 * (ranges.time > 2))
    rows = replay(replace(DRIVE, ranges=apart, readings={}), PLANAR, output_rate=2)
    assert 120 < len(rows.time) < 130
    with pytest.raises(EmpiricalKfError, match='output_rate'):
        replay(DRIVE, PLANAR, output_rate=0)


def states_of(measurements):
    estimator, monitor, states = Estimator(PLANAR, None, ANCHORS), Monitor(1.0), []
    for measurement in measurements:
        estimator.add(measurement)
        if estimate := estimator.estimate():
            monitor.follow(estimate)
        state = monitor.status(estimate, estimator.aiding(estimator.time)).state.value
        states += [state] * (state not in states[-1:])
    return states, monitor.jumps


def test_an_ordinary_drive_is_tracked_with_no_jump():
    assert states_of(DRIVE.between(0, 10).measurements()) == (['starting', 'tracking'], 0)


def test_an_outage_is_dead_reckoning_and_then_lost():
    estimator, monitor = fed(replace(DRIVE, readings={}).between(0, 5).measurements()), Monitor(3.0)
    times = estimator.time + np.array([0.5, 1.1, 30])
    found = [monitor.status(estimator.estimate(time), estimator.aiding(time)) for time in times]
    assert [item.state.value for item in found] == ['tracking', 'dead reckoning', 'lost']
    worst = np.linalg.eigvalsh(estimator.estimate(times[2]).pose_covariance[:2, :2])[-1]
    assert found[2].position_std == pytest.approx(worst**0.5)


def test_one_anchor_alone_is_no_fix():
    one = {'1': ANCHORS['1']}
    estimator = fed([*parked((3, 3, 0.3)), *parked((3, 3, 0.3), 2.0, 4.0, one)])
    assert estimator.aiding(estimator.time) is Tracking.DEAD_RECKONING


def test_a_robot_that_is_carried_off_stops_tracking_and_jumps():
    states, jumps = states_of([*parked((2, 2, 0.3), 0, 4), *parked((9, 6, 0.3), 4, 4)])
    assert 'dead reckoning' in states and states[-1] == 'tracking' and jumps >= 1


@pytest.mark.parametrize('imu', [False, True])
def test_initial_yaw_gives_a_parked_robot_its_heading(imu):
    assert fed(parked((3, 3, 0.3), imu=imu)).estimate().pose_covariance[5, 5] > 1
    estimator = fed(parked((3, 3, 0.3), imu=imu), replace(PLANAR, initial_yaw=-2.5))
    estimate = estimator.estimate()
    assert yaw_of(estimate.quaternion) == pytest.approx(-2.5, abs=0.02)
    assert estimate.pose_covariance[5, 5] < 0.35**2


def test_initial_yaw_is_no_worse_for_a_magnetometer_s_error():
    readings = sorted(
        [*parked((3, 3, 0.3)), *resting_imu(0.4, [0, 2e-5, -4e-5])], key=lambda m: m.time
    )
    estimate = fed(readings, replace(PLANAR, initial_yaw=2.0)).estimate()
    assert yaw_of(estimate.quaternion) == pytest.approx(2.0, abs=0.03)
    assert estimate.pose_covariance[5, 5] < 0.15**2


def test_initial_yaw_follows_a_turn_before_the_first_fix_and_ends_with_a_reset():
    turning = [Reading(step / 50, 'odometry', (0.0, 0.0, 0.5)) for step in range(101)]
    settings = replace(PLANAR, initial_yaw=1.0)
    estimator = fed([*turning, *parked((3, 3, 0.3), 2.02, 6.0)], settings)
    assert yaw_of(estimator.estimate().quaternion) == pytest.approx(2.0, abs=0.03)
    estimator.reset()
    for measurement in parked((3, 3, 0.3), 9.0):
        estimator.add(measurement)
    assert estimator.estimate().pose_covariance[5, 5] > 1


def resting_imu(yaw, field=None):
    noise, to_body = np.random.default_rng(1), Rotation.from_euler('ZYX', [yaw, 0.2, -0.1]).inv()
    for time in np.arange(150) / 50:
        yield Reading(time, 'gyro', noise.normal(0, 0.002, 3))
        yield Reading(time, 'accelerometer', noise.normal(to_body.apply([0, 0, 9.81]), 0.02))
        if field is not None:
            yield Reading(time, 'magnetometer', noise.normal(to_body.apply(field), 2e-7))


def test_initial_yaw_turns_an_imu_that_has_no_magnetometer():
    estimate = fed(resting_imu(1.2), Settings(initial_yaw=1.2), anchors={}).estimate()
    angles = Rotation.from_quat(estimate.quaternion).as_euler('ZYX')
    np.testing.assert_allclose(angles, [1.2, 0.2, -0.1], atol=0.02)


def test_declination_gives_the_yaw_from_true_east():
    east = 0.3
    field = [20e-6 * math.sin(east), 20e-6 * math.cos(east), -44e-6]
    estimator = fed(resting_imu(1.2, field), Settings(declination=east, initial_yaw=0), anchors={})
    assert yaw_of(estimator.estimate().quaternion) == pytest.approx(1.2, abs=0.02)
    assert any('initial_yaw has no effect' in text for text in estimator.take_notices())


def test_a_saved_state_gives_the_heading_and_the_calibration_at_once(shift):
    saved = shift.saved_state()
    resumed = fed(parked(saved.position.value, 500.0, 0.6), saved=saved)
    assert yaw_of(resumed.estimate().quaternion) == pytest.approx(saved.yaw.value[0], abs=0.01)
    again = resumed.saved_state()
    name = 'odometry_speed_scale_error'
    assert saved.calibration[name].value != (0.0,)
    assert again.calibration[name].value == pytest.approx(saved.calibration[name].value, rel=0.05)
    fresh = fed(DRIVE.between(12, 12.6).measurements()).saved_state().anchor_offsets
    taken = fed(DRIVE.between(12, 12.6).measurements(), saved=saved).saved_state().anchor_offsets
    assert all(taken[anchor].std < fresh[anchor].std for anchor in ANCHORS)


def test_every_saved_quantity_is_one_that_the_filter_has(shift):
    flight = simulate_uwb(0, 2.0, imu=True)
    flying = fed(flight.measurements(), Settings(), anchors=flight.anchors).saved_state()
    found = {**shift.saved_state().calibration, **flying.calibration}
    sizes = {name: part.stop - part.start for name, (_, part) in CALIBRATION.items()}
    assert {name: len(quantity.value) for name, quantity in found.items()} == sizes


def test_a_robot_that_was_moved_is_never_put_back(shift):
    saved, estimator = shift.saved_state(), Estimator(PLANAR, None, ANCHORS)
    place = np.add(saved.position.value, [-2.5, 0.0, 0.0])
    estimator.resume(saved)
    for measurement in parked(place, 500.0, 8.0):
        estimator.add(measurement)
        if estimate := estimator.estimate():
            assert math.dist(estimate.position, place) < 0.3 and estimate.pose_covariance[5, 5] > 1
    assert any('not where its state was saved' in text for text in estimator.take_notices())


@pytest.mark.parametrize('turn', [1.0, 3.1])
def test_a_robot_that_was_turned_on_the_spot_finds_out_as_it_drives(shift, turn):
    saved = shift.saved_state()
    turned = replace(saved, yaw=Uncertain((saved.yaw.value[0] + turn,), (0.03,)))
    assert yaw_error(fed(DRIVE.between(12, 17).measurements(), saved=turned).estimate()) < 0.2


def test_a_saved_state_keeps_the_side_of_anchors_on_one_line():
    wall = {str(x): (float(x), 0.0, 2.0) for x in (0, 4, 8, 12)}
    for side in (3.0, -3.0):
        settings = replace(PLANAR, initial_position=(5, side, 0.3))
        saved = fed(parked((5, side, 0.3), anchors=wall), settings, anchors=wall).saved_state()
        resumed = fed(parked((5, side, 0.3), 99, 6, wall), saved=saved, anchors=wall)
        assert resumed.estimate().position[1] == pytest.approx(side, abs=0.3)
