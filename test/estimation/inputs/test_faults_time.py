"""Stamps that loop, lag, leap, repeat or stop."""

from dataclasses import replace

import numpy as np
import pytest
from position_scenes import (
    PLANAR,
    clean,
    compiled,
    fed,
    feed,
    miss,
    misses,
    replayed,
    retimed,
    spliced,
    with_ranges,
)

from empirical_kf.estimation import Estimator, Range, Reading, Settings, replay

pytestmark = compiled
UNIX = 1.7e9


def wheels(duration=12.0, **options):
    return clean(1, duration, tag_height=1.0, odometry=True, **options)


def sensor_of(measurement):
    return getattr(measurement, 'sensor', 'range')


def same(first, second):
    first, second = first.estimate(), second.estimate()
    return (
        first.time == second.time
        and np.array_equal(first.position, second.position)
        and np.array_equal(first.pose_covariance, second.pose_covariance)
    )


@pytest.mark.thorough
@pytest.mark.parametrize('rate', [8, 200])
@pytest.mark.parametrize('back_to', [0.0, 7.0])
@pytest.mark.parametrize('imu', [False, True])
def test_a_loop_or_a_seek_resets_once_and_is_said_once(rate, back_to, imu):
    drive = wheels(rate=rate, imu=imu)
    estimator = fed(drive, PLANAR)
    for lap in (1, 2):
        estimator.take_notices()
        feed(estimator, drive.between(back_to, np.inf).measurements())
        said = estimator.take_notices()
        assert estimator.resets == lap
        assert len(said) == 1 and said[0].startswith('time went back by')
        assert float(said[0].split()[4]) == pytest.approx(12 - back_to, abs=0.2)
        assert same(estimator, fed(drive.between(back_to, np.inf), PLANAR))
    assert estimator.problems() == []
    assert 'late' not in estimator.health()['range'].skipped


def test_stragglers_from_before_a_loop_cause_no_second_reset():
    drive = wheels()
    measurements = list(drive.measurements())
    early = [item for item in measurements if item.time < 11.7 or sensor_of(item) == 'range']
    stragglers = [item for item in measurements if item not in early]
    again = measurements.copy()
    for index, straggler in enumerate(stragglers):
        again.insert(4 * index + 3, straggler)
    estimator = fed(drive, PLANAR, measurements=early + again)
    assert estimator.resets == 1 and miss(estimator, drive) < 0.15


def test_endless_loops_are_said_ever_more_seldom():
    drive = clean(0, 3.0, rate=20)
    estimator = fed(drive, measurements=list(drive.measurements()) * 41)
    assert estimator.resets == 40
    assert sum('time went back' in text for text in estimator.take_notices()) == 7


def test_replay_drops_the_second_lap_of_a_looped_recording():
    drive = clean(0, 6.0)
    twice = replace(drive, ranges=drive.ranges.select(np.tile(np.arange(360), 2)))
    estimates, said = replayed(twice)
    assert np.array_equal(estimates.position, replay(drive).position)
    assert '360 repeated' in said


@pytest.mark.parametrize('offset', [-30.0, -3.0, 3.0, 30.0, UNIX, -UNIX])
@pytest.mark.parametrize('rate', [8, 60])
def test_clocks_apart_are_named_with_their_offset_and_reset_nothing(offset, rate):
    drive = wheels(rate=rate)
    shifted = [
        replace(item, time=item.time + offset * (sensor_of(item) == 'odometry'))
        for item in drive.measurements()
    ]
    estimator = fed(drive, PLANAR, measurements=shifted)
    slow, fast = ('range', 'odometry') if offset > 0 else ('odometry', 'range')
    (problem,) = [text for text in estimator.problems() if 'behind' in text]
    assert f'the {slow} stamps are ' in problem and f's behind the {fast} stamps' in problem
    assert float(problem.split()[4]) == pytest.approx(abs(offset), abs=0.2)
    assert estimator.resets == 0
    assert sum('behind' in text for text in estimator.take_notices()) == 1


@pytest.mark.parametrize(('offset', 'words'), [(-4.0, '4.0 s behind'), (4.0, '4.0 s ahead of')])
def test_replay_names_clocks_apart(offset, words):
    said = replayed(retimed(wheels(), lambda time: time + offset, ['odometry']), PLANAR)[1]
    assert f'the odometry stamps start and end {words} the range stamps' in said
    assert 'stamps' not in replayed(wheels(), PLANAR)[1]


def test_a_clock_that_is_put_right_ends_the_problem():
    drive = wheels()
    estimator = Estimator(PLANAR, None, drive.anchors)
    for item in drive.between(0, 6).measurements():
        estimator.add(replace(item, time=item.time - 2 * (sensor_of(item) == 'odometry')))
    assert len(estimator.problems()) == 1
    assert feed(estimator, drive.between(6, 12).measurements()).quaternion is not None
    assert estimator.problems() == [] and estimator.resets == 0


@pytest.mark.parametrize(
    ('offset', 'words'), [(-3.0, 'the anchor 2 stamps are 3.'), (3.0, 'behind the anchor 2 stamps')]
)
def test_one_anchor_on_another_clock_is_named(offset, words):
    drive = clean(0, 12.0)
    shifted = [
        replace(item, time=item.time + offset * (item.anchor == '2'))
        for item in drive.measurements()
    ]
    estimator = fed(drive, measurements=shifted)
    assert any(words in text for text in estimator.problems()) and estimator.resets <= 1


@pytest.mark.parametrize('at', [0, 5, 400])
@pytest.mark.parametrize('stamp', [0.0, UNIX + 9, UNIX + 40, UNIX + 1e4, 2 * UNIX, 1e18, np.nan])
def test_one_wild_stamp_changes_nothing(stamp, at):
    drive = retimed(clean(0, 8.0), lambda time: time + UNIX)
    measurements = list(drive.measurements())
    measurements.insert(at, replace(measurements[at], time=stamp))
    estimator, newest = Estimator(None, None, drive.anchors), 0.0
    for measurement in measurements:
        estimator.add(measurement)
        if estimate := estimator.estimate():
            newest = max(newest, estimate.time)
    assert same(estimator, fed(drive))
    assert newest < UNIX + 60
    assert not any('went back' in text for text in estimator.take_notices())
    assert estimator.problems() == []
    assert sum(estimator.health()['range'].skipped.values()) == (at > 0 or stamp != 0)


def test_replay_gives_no_rows_at_wild_stamps():
    drive = retimed(clean(0, 8.0), lambda time: time + UNIX)
    time = drive.ranges.time.copy()
    time[[100, 200, 300, 400]] = 0.0, 2 * UNIX, UNIX + 1e5, np.inf
    estimates, said = replayed(with_ranges(drive, time=time))
    assert UNIX < estimates.time[0] < estimates.time[-1] < UNIX + 8
    assert misses(estimates, drive).max() < 0.6 and '3 bad time' in said


def test_late_ranges_are_applied_within_the_window_and_counted_past_it():
    drive = clean(0, 8.0)
    measurements = list(drive.measurements())
    slightly, very = measurements[200], measurements[300]
    arrived = [item for item in measurements if item not in (slightly, very)]
    arrived.insert(220, slightly)
    arrived.insert(360, very)
    estimator, times = Estimator(None, None, drive.anchors), []
    for measurement in arrived:
        assert estimator.add(measurement) == (measurement is not very)
        if estimate := estimator.estimate():
            times.append(estimate.time)
    assert times == sorted(times)
    assert estimator.health()['range'].skipped == {'late': 1} and estimator.problems() == []
    assert same(estimator, fed(drive, measurements=[m for m in measurements if m is not very]))
    assert same(fed(drive, Settings(reorder_window=2.0), measurements=arrived), fed(drive))


def test_a_message_that_arrives_twice_counts_once():
    drive = clean(0, 4.0)
    twice = [item for item in drive.measurements() for _ in range(2)]
    estimator = fed(drive, measurements=twice)
    assert same(estimator, fed(drive))
    assert estimator.health()['range'].skipped == {'repeated': 240}


def test_a_clock_that_stops_is_said_and_survived():
    drive = clean(0, 40.0)
    estimator = fed(drive.between(0, 5))
    stopped = [replace(item, time=5.0) for item in drive.between(5, 25).measurements()]
    estimate = feed(estimator, stopped)
    assert estimate.time == 5.0 and np.isfinite(estimate.pose_covariance).all()
    assert 'stamps have stopped at 5.000 s' in estimator.problems()[0]
    rest = spliced(drive, 5.01, 25).between(5.01, 10)
    feed(estimator, rest.measurements())
    assert miss(estimator, rest) < 0.3 and estimator.problems() == []


@pytest.mark.parametrize('gap', [3.0, 30.0, 1e3, 1e7])
@pytest.mark.parametrize('height', [1.0, None])
def test_after_a_gap_the_covariance_has_grown_and_the_track_returns(gap, height):
    settings = Settings(tag_height=height)
    drive = spliced(clean(2, 20.0, tag_height=height), 6, 12)
    drive = retimed(drive, lambda time: time + gap * (time >= 6))
    estimates = replay(drive, settings)
    spread = np.trace(estimates.position_covariance, axis1=1, axis2=2)
    first = np.searchsorted(estimates.time, 6)
    assert spread[first] > 20 * spread[first - 1]
    assert misses(estimates, drive, start=gap + 7).max() < 0.4
    estimator = fed(drive, settings)
    assert np.array_equal(estimator.estimate().position, estimates.position[-1])
    assert estimator.resets == 0 and not estimator.health()['range'].skipped.get('bad time')


@pytest.mark.thorough
@pytest.mark.parametrize('period', [2.5, 6.0, 15.0])
@pytest.mark.parametrize(('anchors', 'height'), [(3, 1.0), (6, 1.0), (4, None), (8, None)])
def test_one_round_every_few_seconds_is_enough(period, anchors, height):
    drive = clean(1, 10.0, rate=3 * anchors, anchors=anchors, tag_height=height, grouped=True)
    drive = retimed(drive, lambda time: time * 3 * period)
    estimates, said = replayed(drive, Settings(tag_height=height))
    assert estimates.time[0] < 2.5 * period
    assert np.median(misses(estimates, drive)) < 0.25
    assert 'no position' not in said and 'mirror' not in said


def test_rounds_minutes_apart_are_not_taken_for_wild_stamps():
    anchors = clean().anchors
    estimator = Estimator(None, None, anchors)
    estimator.set_pose((3, 3, 1), (0, 0, 0, 1), np.eye(6))
    for time in range(0, 1200, 120):
        for name, place in anchors.items():
            estimator.add(Range(time, name, np.linalg.norm(np.subtract(place, (4, 3, 1)))))
    assert estimator.estimate().time == 1080
    assert estimator.estimate().position == pytest.approx((4, 3, 1), abs=0.1)


def at_rest(sensor, start, seconds=3):
    """A level body that sees a vector along its y axis."""
    for time in start + np.arange(50 * seconds) / 50:
        yield Reading(time, 'accelerometer', (0, 0, 9.8))
        yield Reading(time, sensor, (0, 0.4, -0.8) if sensor == 'sun' else (0, 2e-5, -4e-5))


@pytest.mark.parametrize(('sensor', 'name'), [('magnetometer', 'field'), ('sun', 'sun')])
@pytest.mark.parametrize('fault', ['reset', 'loop', 'late', 'other clock'])
def test_a_reference_that_is_sent_once_holds(fault, sensor, name):
    def reference(time, x=2e-5):
        return Reading(time, f'{name}_reference', (x, 0, -4e-5))

    estimator = Estimator()
    if fault != 'late':
        estimator.add(reference(UNIX if fault == 'other clock' else 100))
    feed(estimator, at_rest(sensor, 100))
    if fault == 'reset':
        estimator.reset()
    if fault == 'late':
        assert estimator.add(reference(90))
        assert not estimator.add(reference(80, -2e-5))
    estimate = feed(estimator, at_rest(sensor, 50 if fault == 'loop' else 103, 5))
    # The body's y is the world's x.
    assert abs(estimate.quaternion @ [0, 0, -(0.5**0.5), 0.5**0.5]) > 0.9999
