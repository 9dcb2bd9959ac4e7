"""The Estimator's own calls: set_pose, reset, configure, health and notices."""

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
    feed,
    miss,
    retimed,
    turn_miss,
)

from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation import Estimator, Range, Reading, Settings
from empirical_kf.estimation.truth import attitude_at, position_at
from empirical_kf.models import Model, builtin

pytestmark = compiled
RVIZ = np.diag([0.25, 0.25, 0.0, 0.0, 0.0, 0.07])
LEVEL = (0.0, 0.0, 0.0, 1.0)
OTHER = Model(ranges=replace(builtin.RANGES, bias_deviation=0.02, offset_deviation=0.0))


def true_pose(drive, time):
    times = np.array([time])
    return position_at(drive.truth, times)[0], attitude_at(drive.truth, times)[0]


def unchanged(first, second):
    return np.array_equal(first.position, second.position) and np.array_equal(
        first.pose_covariance, second.pose_covariance
    )


def test_there_is_no_estimate_before_start_up():
    estimator = Estimator(anchors=clean().anchors)
    assert estimator.estimate() is None and estimator.health() == {}
    assert estimator.add(Range(0.0, 1, 5.0)) and estimator.estimate() is None


@pytest.mark.parametrize(
    'sensors', [('odometry',), ('gyro', 'accelerometer'), ('gyro', 'accelerometer', 'odometry')]
)
@pytest.mark.parametrize('start', [0.0, 1.7e9])
def test_a_pose_given_before_the_first_measurement_holds(sensors, start):
    drive = only(clean(1, 1.0, tag_height=1.0, odometry=True, imu=True), *sensors)
    drive = retimed(drive, lambda time: time + start)
    estimator = Estimator(PLANAR, None, drive.anchors)
    estimator.set_pose(*true_pose(drive, start), RVIZ)
    assert estimator.estimate() is None
    measurements = drive.measurements()
    estimator.add(next(measurements))
    assert miss(estimator, drive) < 0.01
    assert estimator.estimate().pose_covariance[0, 0] == pytest.approx(0.25)
    estimate = feed(estimator, measurements)
    assert turn_miss(estimator, drive) < 10 and estimate.pose_covariance[5, 5] < 0.15


@pytest.mark.parametrize('sensors', [('odometry',), ('gyro', 'accelerometer', 'odometry')])
def test_a_pose_given_later_is_taken_at_once(sensors):
    drive = only(clean(1, 3.0, tag_height=1.0, odometry=True, imu=True), *sensors)
    estimator = fed(drive, PLANAR)
    estimator.set_pose((3, 4, 0), (0, 0, 2 * np.sin(1), 2 * np.cos(1)), RVIZ)
    estimate = estimator.estimate()
    assert estimate.position == pytest.approx((3, 4, 1))
    assert abs(estimate.quaternion @ (0, 0, np.sin(1), np.cos(1))) == pytest.approx(1, abs=1e-3)
    assert np.diag(estimate.pose_covariance)[[0, 1, 5]] == pytest.approx(
        [0.25, 0.25, 0.07], rel=0.2
    )


def test_a_pose_turns_an_imu_that_has_no_other_heading():
    drive = only(clean(0, 2.0, tag_height=1.0, imu=True), 'gyro', 'accelerometer')
    estimator = fed(replace(drive, anchors={}, ranges=None))
    estimator.set_pose(*true_pose(drive, estimator.estimate().time), RVIZ)
    assert turn_miss(estimator, drive) < 5 and estimator.estimate().position is None


def test_a_wrong_pose_is_overruled_by_the_ranges():
    drive = clean(0, 6.0)
    estimator = fed(drive.between(0, 3))
    estimator.set_pose((40, -30, 0), LEVEL, 1e-4 * np.eye(6))
    feed(estimator, drive.between(3, 6).measurements())
    assert miss(estimator, drive) < 0.3


def test_a_first_pose_with_no_height_leaves_the_mirror_image_open():
    ceiling = {name: (x, y, 3.0) for name, (x, y, _) in clean().anchors.items()}
    drive = clean(0, 3.0, anchors=ceiling)
    estimator = Estimator(anchors=ceiling)
    estimator.set_pose(true_pose(drive, 0.0)[0] * (1, 1, 0), LEVEL, RVIZ)
    feed(estimator, drive.measurements())
    assert miss(estimator, drive) < 0.5 and 'mirror image' in estimator.problems()[0]


@pytest.mark.parametrize(
    'pose',
    [
        ((0, 0), LEVEL, RVIZ),
        ((np.nan, 0, 0), LEVEL, RVIZ),
        ((1e300, 0, 0), LEVEL, RVIZ),
        ((0, 0, 0), (0, 0, 0, 0), RVIZ),
        ((0, 0, 0), LEVEL, -RVIZ),
        ((0, 0, 0), LEVEL, RVIZ * np.nan),
        ('here', LEVEL, None),
    ],
)
def test_a_bad_pose_is_refused_and_changes_nothing(pose):
    estimator = fed(clean(0, 1.0))
    before = estimator.estimate()
    with pytest.raises(EmpiricalKfError, match='a pose needs'):
        estimator.set_pose(*pose)
    assert unchanged(before, estimator.estimate())


def test_reset_forgets_the_state_and_keeps_the_counts():
    drive = clean(0, 2.0)
    estimator = fed(drive)
    estimator.add(Range(2.0, 1, 9e5))
    estimator.reset()
    assert estimator.estimate() is None and estimator.resets == 1
    assert unchanged(feed(estimator, drive.measurements()), fed(drive).estimate())
    health = estimator.health()['range']
    assert (health.received, health.skipped) == (241, {'outside the gate': 1})


def test_a_new_model_keeps_the_state():
    drive = clean(0, 12.0, tag_height=1.0, odometry=True, imu=True)
    estimator = fed(drive.between(0, 10), PLANAR)
    before = estimator.estimate()
    estimator.configure(model=OTHER)
    after = estimator.estimate()
    assert np.array_equal(before.position, after.position)
    assert np.array_equal(before.quaternion, after.quaternion)
    feed(estimator, drive.between(10, 12).measurements())
    assert miss(estimator, drive) < 0.1 and turn_miss(estimator, drive) < 3


def test_repeating_a_configuration_changes_nothing_even_for_late_messages():
    drive = clean(0, 2.0)
    measurements = list(drive.measurements())
    estimator = Estimator(None, OTHER, drive.anchors)
    for index in range(len(measurements)):
        estimator.add(measurements[index ^ 1])
        estimator.configure(settings=Settings(), model=replace(OTHER), anchors=drive.anchors)
    assert unchanged(estimator.estimate(), fed(drive, None, OTHER).estimate())


def test_anchors_and_tags_may_come_and_go():
    drive = clean(0, 12.0, tags=TAGS, rate=180, tag_height=1.0)
    estimator = Estimator(PLANAR)
    assert feed(estimator, drive.between(0, 1).measurements()) is None
    for start, names in ((1, '123456'), (4, '3456'), (7, '123456')):
        estimator.configure(anchors={name: drive.anchors[name] for name in names}, tags=TAGS)
        feed(estimator, drive.between(start, start + 3).measurements())
        assert miss(estimator, drive) < 0.15 and turn_miss(estimator, drive) < 15
        assert len(estimator.problems()) == 6 - len(names)
    assert not any('started again' in text for text in estimator.take_notices())


def test_the_height_may_be_set_and_unset():
    ceiling = {name: (x, y, 3.0) for name, (x, y, _) in clean().anchors.items()}
    drive = clean(0, 9.0, anchors=ceiling, tag_height=1.0)
    estimator = Estimator(anchors=ceiling)
    for start, height in ((0, None), (3, 1.0), (6, None)):
        estimator.configure(settings=Settings(tag_height=height))
        estimate = feed(estimator, drive.between(start, start + 3).measurements())
        assert miss(estimator, drive) < 0.5
        assert len(estimator.problems()) == (estimate.pose_covariance[2, 2] > 1) == (height is None)


@pytest.mark.parametrize(
    'change',
    [
        {'anchors': {'1': (0, 0, np.nan)}},
        {'anchors': {'1': (0, 0)}},
        {'anchors': {'7': (0, 0, 0), '07': (1, 0, 0)}},
        {'anchors': {str(index): (index, 0, 0) for index in range(1025)}},
        {'tags': {str(index): (index, 0, 0) for index in range(17)}},
        {'settings': Settings(photodiode_normals=(0, 0, 0))},
        {'settings': Settings(tle='not an orbit', tag_height=5.0)},
    ],
)
def test_a_refused_configuration_changes_nothing(change):
    drive = clean(0, 2.0)
    estimator = fed(drive.between(0, 1))
    with pytest.raises(EmpiricalKfError):
        estimator.configure(model=OTHER, **change)
    assert unchanged(feed(estimator, drive.between(1, 2).measurements()), fed(drive).estimate())


def test_health_counts_each_sensor_by_reason():
    drive = clean(0, 2.0, odometry=True)
    estimator = fed(drive)
    for measurement in (
        Range(2.0, 1, 'far'),
        Range(2.0, [1], 3.0),
        Range(None, 1, 3.0),
        Reading(2.0, 'odometry', (1.0, 2.0)),
        Reading(2.0, 'odometry', (1e3, 0.0, 0.0)),
        Reading(2.5, 'sun', (0.0, 0.0, 0.0)),
    ):
        assert not estimator.add(measurement)
    health = estimator.health()
    assert {name: (part.received, part.skipped) for name, part in health.items()} == {
        'range': (123, {'malformed': 3}),
        'odometry': (42, {'malformed': 1, 'implausible': 1}),
        'sun': (1, {'dark': 1}),
    }
    assert health['sun'].last_time == 2.5


def test_health_shows_ranges_that_stop_matching_the_model():
    drive, generator = clean(0, 24.0), np.random.default_rng(0)
    estimator = fed(drive.between(0, 4))
    assert estimator.health()['range'].matches_model
    for item in drive.between(4, 12).measurements():
        estimator.add(replace(item, distance=item.distance + generator.normal(0, 1.5)))
    assert not estimator.health()['range'].matches_model
    feed(estimator, drive.between(12, 24).measurements())
    assert estimator.health()['range'].matches_model


@pytest.mark.parametrize('sensor', ['thermometer', 'range'])
def test_an_unknown_sensor_is_refused(sensor):
    with pytest.raises(EmpiricalKfError, match='use one of'):
        Estimator().add(Reading(0.0, sensor, (1.0, 2.0, 3.0)))


def test_the_built_in_model_is_announced_once():
    estimator = fed(clean(0, 1.0))
    assert sum('built-in' in text for text in estimator.take_notices()) == 1
    assert estimator.take_notices() == []
    assert not any('built-in' in text for text in fed(clean(0, 1.0), None, OTHER).take_notices())


def test_an_estimate_is_the_callers_to_keep_and_change():
    drive = clean(0, 2.0)
    estimator = fed(drive.between(0, 1))
    estimator.estimate().position[:] = np.nan
    kept = estimator.estimate()
    assert unchanged(feed(estimator, drive.between(1, 2).measurements()), fed(drive).estimate())
    assert unchanged(kept, fed(drive.between(0, 1)).estimate())
