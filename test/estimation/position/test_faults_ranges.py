"""Ranges and anchors that are wrong, and a robot that is carried off."""

from dataclasses import replace

import numpy as np
import pytest
from position_scenes import (
    PLANAR,
    clean,
    compiled,
    fed,
    heard_from,
    miss,
    misses,
    reframed,
    replayed,
    retimed,
    spliced,
    with_ranges,
)

from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation import Estimator, Range, Reading, Series, Settings, replay
from empirical_kf.files import read_recording
from empirical_kf.learning import fit
from empirical_kf.report import score
from empirical_kf.simulation import simulate_uwb

pytestmark = compiled
GEOMETRIES = [(3, 1.0), (4, 1.0), (6, 1.0), (4, None), (8, None)]
CORNERS = [(0, 0), (12, 0), (12, 8), (0, 8), (6, -1), (6, 9)]


def room(*heights):
    return {str(index): (*CORNERS[index], height) for index, height in enumerate(heights)}


def refusal(recording, settings=None):
    """Return why nothing can be estimated, after checking that the Estimator says the same."""
    estimator = fed(recording, settings)
    assert estimator.estimate() is None
    with pytest.raises(EmpiricalKfError) as raised:
        replay(recording, settings)
    assert all(problem[:30] in str(raised.value) for problem in estimator.problems())
    return '\n'.join(estimator.problems())


def test_unusable_ranges_are_skipped_and_counted():
    drive = clean(0, 6.0)
    distance = drive.ranges.distance.copy()
    for first, value in enumerate([np.nan, np.inf, -np.inf, 0.0, -3.0, 1e300]):
        distance[7 * first :: 60] = value
    spoilt = with_ranges(drive, distance=distance)
    rest = replace(drive, ranges=drive.ranges.select(distance == drive.ranges.distance))
    estimates, said = replayed(spoilt)
    assert np.array_equal(estimates.position, replay(rest).position)
    assert 'of 360 readings, skipped 18 not finite, 12 zero or negative, 6 implausible' in said
    estimator = fed(spoilt)
    assert np.array_equal(estimator.estimate().position, estimates.position[-1])
    counts = {'not finite': 18, 'zero or negative': 12, 'implausible': 6}
    assert estimator.health()['range'].skipped == counts


def test_a_magnetometer_that_is_half_nan_still_works():
    drive = clean(0, 6.0, imu=True)
    field = drive.readings['magnetometer']
    values = field.values.copy()
    values[::2, 1], values[1] = np.nan, 0.0
    readings = {**drive.readings, 'magnetometer': Series(field.time, values)}
    estimator = fed(replace(drive, readings=readings))
    assert estimator.health()['magnetometer'].skipped == {'not finite': 150, 'implausible': 1}
    assert 'magnetometer' in estimator.directions()


@pytest.mark.thorough
@pytest.mark.parametrize(('anchors', 'height'), GEOMETRIES)
@pytest.mark.parametrize('rate', [10, 60])
@pytest.mark.parametrize('where', ['first', 'scattered', 'spell'])
def test_ranges_far_too_long_leave_the_estimate_alone(anchors, height, rate, where):
    for seed in range(3):
        drive = clean(seed, 10.0, rate=rate, anchors=anchors, tag_height=height)
        ranges, generator = drive.ranges, np.random.default_rng(seed)
        count = len(ranges.time)
        wrong = {
            'first': np.isin(np.arange(count), generator.choice(2 * anchors, 2, replace=False)),
            'scattered': generator.random(count) < 0.05,
            'spell': (ranges.link == seed) & (np.abs(ranges.time - 6) < 1),
        }[where]
        distance = ranges.distance + wrong * generator.uniform(20, 270, count)
        estimates = replay(with_ranges(drive, distance=distance), Settings(tag_height=height))
        assert estimates.time[0] < 3
        assert misses(estimates, drive, start=3).max() < 0.8
        assert misses(estimates, drive).max() < 2.5


@pytest.mark.parametrize('error', [-270.0, -20.0, 20.0, 270.0])
@pytest.mark.parametrize('where', ['first', 'scattered', 'anchor'])
def test_ranges_wrong_either_way_in_a_large_field(error, where):
    corners = [(-300, -300), (300, -300), (300, 300), (-300, 300), (0, 400)]
    anchors = {str(index): (x, y, 3.0) for index, (x, y) in enumerate(corners)}
    estimator, generator = Estimator(PLANAR, None, anchors), np.random.default_rng(0)
    for step in range(400):
        name, place = str(step % 5), np.array([10 + step / 50, 5.0, 1.0])
        wrong = {'first': step in (0, 2, 5), 'scattered': step % 7 == 0, 'anchor': name == '1'}
        distance = np.linalg.norm(place - anchors[name]) + generator.normal(0, 0.05)
        estimator.add(Range(step / 50, name, distance + error * wrong[where]))
        if estimate := estimator.estimate():
            assert np.linalg.norm(estimate.position - place) < 0.4
    assert estimate is not None


@pytest.mark.parametrize(('anchors', 'height'), [(4, 1.0), (6, 1.0), (6, None), (8, None)])
def test_one_anchor_wrong_throughout_is_ignored(anchors, height):
    for seed in range(4):
        drive = clean(seed, 10.0, anchors=anchors, tag_height=height)
        distance = drive.ranges.distance + (20 + 80 * seed) * (drive.ranges.link == seed)
        estimates = replay(with_ranges(drive, distance=distance), Settings(tag_height=height))
        assert estimates.time[0] < 1 and misses(estimates, drive, axes=2).max() < 0.7
        assert misses(estimates, drive).max() < 1.0


@pytest.mark.parametrize(('anchors', 'height'), [(3, 1.0), (4, None)])
def test_a_wrong_anchor_that_leaves_too_few_is_never_a_silent_mirror(anchors, height):
    for seed in range(anchors):
        drive = clean(seed, 10.0, anchors=anchors, tag_height=height)
        distance = drive.ranges.distance + 100 * (drive.ranges.link == seed)
        estimates, said = replayed(
            with_ranges(drive, distance=distance), Settings(tag_height=height)
        )
        assert 'mirror image' in said and misses(estimates, drive).max() < 8


@pytest.mark.thorough
@pytest.mark.parametrize(
    ('anchors', 'height', 'learned'),
    [*((*geometry, False) for geometry in GEOMETRIES), (3, 1.0, True), (8, None, True)],
)
def test_a_robot_that_is_carried_off_is_found_within_three_seconds(anchors, height, learned):
    settings, shape = Settings(tag_height=height), {'anchors': anchors, 'tag_height': height}
    model = fit([clean(99, 15.0, rate=30, **shape)], settings).model if learned else None
    for rate in (8, 25, 200):
        for seed in range(4):
            drive = spliced(clean(seed, 26.0, rate=rate, **shape), 6, 8 + 3 * seed)
            assert misses(replay(drive, settings, model), drive, start=9).max() < 1.0


def test_being_carried_off_is_said_and_is_no_reset():
    drive = spliced(simulate_uwb(0, 20.0), 6, 14)
    assert misses(replay(drive), drive, 6, 6.1).min() > 3
    estimator = fed(drive.between(0, 9))
    assert miss(estimator, drive) < 0.5 and estimator.resets == 0
    assert sum('started again' in text for text in estimator.take_notices()) == 1


@pytest.mark.parametrize(
    ('track', 'height', 'limit'),
    [('labyrinth/learn', 0.0, 0.7), ('lias/mid', 0.97, 0.5), ('isas/walk1', None, 0.7)],
)
def test_real_recordings_spliced_are_followed_within_three_seconds(data, track, height, limit):
    whole, generator = read_recording(data / 'uwb' / track), np.random.default_rng(0)
    start, length = whole.ranges.time.min(), np.ptp(whole.ranges.time)
    for _ in range(8):
        at, resume = start + length * np.sort(generator.uniform(0.1, 0.85, 2))
        drive = spliced(whole.between(at - 10, resume + 6), at, resume)
        estimates = replay(drive, Settings(tag_height=height))
        assert misses(estimates, drive, start=at + 3, axes=2).max() < limit


@pytest.mark.parametrize(('anchors', 'height'), [(4, 1.0), (8, None)])
def test_blocked_anchors_seldom_start_the_position_again(anchors, height):
    drive = simulate_uwb(3, 300.0, anchors=anchors, tag_height=height)
    assert replayed(drive, Settings(tag_height=height))[1].count('started again') <= 1


@pytest.mark.parametrize(
    'heights',
    [(3.0,) * 4, (3.0,) * 6, (0.0,) * 4, (2.9, 3.1, 2.8, 3.0), (2.6, 3.2, 2.7, 3.3, 3.0, 2.6)],
)
def test_anchors_in_or_near_one_plane_are_said_and_the_likelier_side_is_taken(heights):
    for seed in range(3):
        drive = clean(seed, 10.0, anchors=room(*heights))
        estimates, said = replayed(drive)
        # Further out of their plane, the anchors tell the side themselves.
        assert ('lie in one plane' in said and 'tag_height' in said) == (np.ptp(heights) < 0.5)
        assert np.median(misses(estimates, drive, axes=2)) < 0.15
        assert np.median(misses(estimates, drive)) < 0.9
        assert score(estimates, drive.truth).position.coverage > 0.95


def test_the_covariance_covers_a_tag_on_the_unlikely_side_until_a_pose_is_given():
    drive = clean(0, 12.0, anchors=room(*[2.0] * 4), tag_height=4.0)
    estimator = fed(drive.between(0, 6))
    estimate = estimator.estimate()
    assert estimate.position[2] == pytest.approx(0.0, abs=0.6)
    assert estimate.pose_covariance[2, 2] > 2**2 and 'mirror' in estimator.problems()[0]
    # RViz gives no height, so that settles nothing.
    estimator.set_pose(estimate.position, (0, 0, 0, 1), np.diag([0.25, 0.25, 0, 0, 0, 0.07]))
    assert 'mirror' in estimator.problems()[0]
    estimator.set_pose((*estimate.position[:2], 3.5), (0, 0, 0, 1), 0.25 * np.eye(6))
    for measurement in drive.between(6, 12).measurements():
        estimator.add(measurement)
    assert miss(estimator, drive) < 0.5 and estimator.problems() == []
    assert estimator.estimate().pose_covariance[2, 2] < 0.5


@pytest.mark.parametrize('height', [1.0, 5.0])
def test_an_anchor_off_the_plane_settles_the_side_once_it_is_heard(height):
    drive = clean(0, 12.0, anchors=room(3.0, 3.0, 3.0, 3.0, 0.0, 0.0), tag_height=height)
    early = heard_from(drive, '0123').between(0, 5)
    estimator = fed(early)
    assert 'mirror' in estimator.problems()[0]
    for measurement in drive.between(5, 8).measurements():
        estimator.add(measurement)
    assert miss(estimator, drive) < 0.4 and estimator.problems() == []


def test_anchors_on_a_line_leave_a_planar_tag_two_sides():
    anchors = {str(index): (4.0 * index, 0.0, 2.0) for index in range(4)}
    estimates, said = replayed(clean(0, 6.0, anchors=anchors, tag_height=1.0), PLANAR)
    assert 'lie on one line' in said and 'mirror image' in said
    assert 'lie on one line' in refusal(clean(0, 6.0, anchors=anchors))


@pytest.mark.parametrize(('count', 'height', 'words'), [(1, 1.0, 'takes 3'), (2, None, 'takes 4')])
def test_too_few_anchors_are_counted(count, height, words):
    drive = heard_from(clean(0, 4.0), '12'[:count])
    text = refusal(drive, Settings(tag_height=height))
    assert f'too few anchors are heard ({count})' in text and words in text


def test_a_problem_ends_when_the_other_anchors_answer():
    drive = clean(0, 8.0)
    estimator = fed(heard_from(drive, '1').between(0, 4))
    assert len(estimator.problems()) == 1
    for measurement in drive.between(4, 8).measurements():
        estimator.add(measurement)
    assert estimator.problems() == [] and miss(estimator, drive) < 0.3


def test_an_unknown_anchor_is_named_and_the_rest_are_used():
    drive = clean(0, 5.0)
    drive = replace(drive, anchors={key: drive.anchors[key] for key in '12345'})
    estimates, said = replayed(drive)
    assert "unknown anchor '6'" in said and '50 unknown anchor' in said
    assert misses(estimates, drive).max() < 0.5
    assert fed(drive).health()['range'].skipped == {'unknown anchor': 50}


def test_a_flood_of_unknown_ids_drowns_no_other_notice():
    drive = clean(0, 4.0, anchors=room(*[3.0] * 4))
    strangers = [Range(0.0, f'stranger {index}', 1.0) for index in range(1000)]
    said = fed(drive, measurements=[*strangers, *drive.measurements()]).take_notices()
    assert len(said) < 30 and any('mirror image' in text for text in said)


def test_only_the_first_tag_is_followed_when_none_is_placed():
    drive = clean(0, 5.0, tags={'mine': (0, 0, 0), 'other': (5, 0, 0)}, rate=120)
    estimates, said = replayed(replace(drive, tags={}))
    assert "the tag 'other' are skipped" in said and misses(estimates, drive).max() < 0.5


@pytest.mark.parametrize(('anchors', 'height'), GEOMETRIES)
@pytest.mark.parametrize(('factor', 'unit'), [(1000, 'millimetres'), (100, 'centimetres')])
def test_ranges_in_another_unit_name_it_and_the_setting(anchors, height, factor, unit):
    drive = clean(0, 3.0, anchors=anchors, tag_height=height)
    drive = with_ranges(drive, distance=drive.ranges.distance * factor)
    text = refusal(drive, Settings(tag_height=height))
    assert unit in text and f'range_scale:={1 / factor}' in text


def test_anchors_in_millimetres_are_refused():
    drive = clean(0, 4.0)
    anchors = {name: np.multiply(place, 1000) for name, place in drive.anchors.items()}
    assert 'positions (in metres)' in refusal(replace(drive, anchors=anchors))


@pytest.mark.parametrize(
    ('factor', 'words'),
    [
        (1e4, 'gauss'),
        (1e6, 'µT'),
        (1e7, 'mG'),
        (1e9, 'nT'),
        (1e10, 'MAVROS, not tesla; set magnetometer_scale:=1e-10'),
        (1e8, 'magnetometer_scale:=1e-08'),
        (1 / 48.3e-6, 'a unit vector'),
    ],
)
def test_a_field_in_another_unit_names_it_and_the_setting(factor, words):
    estimator = Estimator()
    assert not estimator.add(Reading(0.0, 'magnetometer', np.array([0, 20e-6, -44e-6]) * factor))
    text = estimator.take_notices()[0]
    assert words in text and 'magnetometer_scale:=' in text
    drive = clean(0, 2.0, imu=True)
    field = drive.readings['magnetometer']
    readings = {'magnetometer': Series(field.time, field.values * factor)}
    assert words in replayed(replace(drive, readings=readings))[1]


@pytest.mark.parametrize('height', [1.0, None])
def test_map_coordinates_and_unix_times_change_nothing(height):
    drive, settings = simulate_uwb(0, 10.0, tag_height=height), Settings(tag_height=height)
    shift = np.array([691234.0, 5334567.0, 0.0])
    far = replay(retimed(reframed(drive, 0.0, shift), lambda time: time + 1.7e9), settings)
    near = replay(drive, settings)
    assert np.abs(far.position - shift - near.position).max() < 1e-3
    assert np.abs(far.position_covariance - near.position_covariance).max() < 1e-3


@pytest.mark.parametrize(
    ('options', 'slots'),
    [({'anchors': 400, 'reach': 9.0}, 24), ({'anchors': 64}, 32), ({'anchors': 128}, 32)],
)
def test_a_hall_of_anchors_is_tracked_with_a_bounded_state(options, slots):
    drive = simulate_uwb(1, 40.0, rate=100, **options)
    estimates, said = replayed(drive)
    position = score(estimates, drive.truth, start=3).position
    assert position.mean < 0.15 and position.coverage > 0.9 and 'started again' not in said
    assert fed(drive)._history.tracker.belief.state.layout.slots <= slots


def test_ids_may_be_spelt_and_listed_in_any_way():
    drive = clean(0, 3.0, anchors=4, tag_height=1.0, grouped=True)
    listed = dict(zip(['0x1A2B', '7', 'Door', '/uwb_3'], drive.anchors.values()))
    spellings = {'1': ['1a2b', 6699], '2': [7, '07'], '3': ['door', ' DOOR '], '4': ['uwb_3'] * 2}
    estimator = Estimator(PLANAR, None, dict(reversed(listed.items())))
    for index, item in enumerate(drive.measurements()):
        assert estimator.add(replace(item, anchor=spellings[item.anchor][index // 4 % 2]))
    assert np.array_equal(estimator.estimate().position, fed(drive, PLANAR).estimate().position)
