"""A pose in the map and GNSS, beside ranges and with no anchors at all."""

from dataclasses import replace

import numpy as np
import pytest
from source_scenes import (
    ANCHORS,
    DATUM,
    PLANAR,
    coverage,
    errors,
    fixes,
    map_poses,
    scene,
    vio,
    wheels,
    yaw_errors,
)

from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation import Estimator, Reading, Recording, Series, Settings, kernel, replay
from empirical_kf.models import Model
from empirical_kf.report.run_summary import summarise_run
from empirical_kf.sensors.navsat import NAVSAT

pytestmark = pytest.mark.skipif(not kernel.COMPILED, reason='slow without the Cython kernel')
PLACED = replace(PLANAR, datum=DATUM)


def feed(estimator, recording):
    for measurement in recording.measurements():
        estimator.add(measurement)
    return estimator


@pytest.mark.parametrize('settings', [PLANAR, Settings()])
@pytest.mark.parametrize('smooth', [False, True])
def test_a_map_pose_needs_no_anchors(settings, smooth):
    recording = scene(15, None, map_pose=map_poses(15))
    track = replay(recording, settings, smooth=smooth)
    assert track.time[0] == 0.02
    assert errors(track, recording).mean() < 0.08 and coverage(track, recording) > 0.9
    assert yaw_errors(track).mean() < 0.03
    assert np.abs(track.position[:, 2] - (settings.tag_height or 0)).max() < 0.01


def test_a_pose_that_declares_a_large_variance_pulls_little():
    poses = map_poses(15, declared=5.0)
    poses.values[:, 0] += 1.0
    recording = scene(15, map_pose=poses)
    tracks = (replay(one, PLANAR) for one in (recording, scene(15)))
    with_it, without = (errors(track, recording)[track.time > 2].mean() for track in tracks)
    assert with_it < 1.1 * without


def test_a_lost_localiser_is_left_out_until_it_is_all_there_is():
    poses = map_poses(34)
    poses.values[(poses.time > 8) & (poses.time < 24), 0] += 1.5
    recording = scene(34, lambda time: time < 22, map_pose=poses)
    track = replay(recording, PLANAR)
    assert errors(track, recording)[(track.time > 12) & (track.time < 22)].mean() < 0.1
    assert errors(track, recording)[track.time > 31].mean() < 0.1


def test_the_report_counts_a_reading_in_parts_once():
    run = summarise_run(scene(3, map_pose=map_poses(3), vio=vio(3)), PLANAR, Model())
    counts = {one.name: len(one.time) for one in run.sensors}
    assert counts == {'range': 120, 'vio': 30, 'map_pose': 15}


def test_a_localiser_that_finds_itself_elsewhere_is_followed():
    poses = map_poses(14)
    poses.values[poses.time < 7, 0] += 5.0
    recording = scene(14, None, map_pose=poses)
    track = replay(recording, PLANAR)
    assert errors(track, recording)[track.time > 10].max() < 0.2


def test_a_car_that_is_already_fast_is_followed_through_its_bends():
    time = np.arange(0.0, 40.0, 0.5)
    path = np.column_stack([18 * time, 40 * np.sin(0.3 * time), 0 * time])
    readings = {'navsat': Series(time, DATUM.to_geodetic(path), np.tile(np.eye(3), (80, 1, 1)))}
    track = replay(Recording(readings=readings), PLACED)
    assert np.hypot(*(track.position - path)[6:, :2].T).max() < 3.0


def test_a_datum_and_a_lever_arm_place_fixes_in_the_map():
    lever = (0.8, 0.3, 1.0)
    recording = scene(20, None, navsat=fixes(20, 0.02, lever), vio=vio(20))
    track = replay(recording, Settings(datum=DATUM, navsat_position=lever))
    late = track.select(track.time > 10)
    assert errors(late, recording).mean() < 0.08 and yaw_errors(late).mean() < 0.03
    assert late.position[:, 2] == pytest.approx(0.5, abs=0.1)


def test_with_nothing_else_the_map_is_at_the_first_fix():
    readings = fixes(10, 0.02)
    estimator = feed(Estimator(), scene(10, None, navsat=readings))
    assert estimator.datum() == pytest.approx((*readings.values[0], 0.0), abs=1e-7)
    east_north_up = estimator.datum().to_map(readings.values[-1])
    assert estimator.estimate().position == pytest.approx(east_north_up, abs=0.05)


def test_the_anchors_are_found_on_the_earth_and_the_datum_is_said():
    estimator = feed(Estimator(PLANAR, anchors=ANCHORS), scene(40, navsat=fixes(40, 0.1)))
    assert DATUM.to_map(estimator.datum()[:3]) == pytest.approx([0, 0, 0], abs=0.4)
    assert estimator.datum().yaw == pytest.approx(DATUM.yaw, abs=0.03)
    assert any('datum:=[60.4' in text for text in estimator.take_notices())


def in_and_out(start, error, **readings):
    """Return a run that has ranges from ``start`` to 25 s and from 40 s on, and fixes outdoors."""
    navsat = fixes(50, error)
    outdoors = (navsat.time < 44) & ((navsat.time < 13) | (navsat.time > 20))
    readings['navsat'] = navsat.select(outdoors)
    return scene(50, lambda time: (time >= start) & (time < 25) | (time > 40), **readings)


@pytest.mark.parametrize('settings, start', [(PLACED, 10), (PLANAR, 0)])
@pytest.mark.parametrize('aids', [{}, {'vio': vio(50)}])
def test_a_robot_drives_between_the_yard_and_the_hall_with_no_step(settings, start, aids):
    recording = in_and_out(start, 1.0, **aids)
    track = replay(recording, settings)
    track = track.select(track.time > 8)
    speeds = np.hypot(*np.diff(track.position[:, :2], axis=0).T) / np.diff(track.time).clip(0.05)
    is_fix = np.isin(track.time[1:], recording.readings['navsat'].time)
    assert speeds[~is_fix].max() < 3.0  # The robot drives at up to 1.4 m/s.
    assert coverage(track, recording) > 0.9
    assert errors(track, recording)[track.time > 45].mean() < 0.1


@pytest.mark.parametrize('shared_stamps', [False, True])
def test_a_handover_is_the_same_live_and_is_not_smoothed(shared_stamps):
    navsat = fixes(9, 1.5)
    navsat = (
        replace(navsat, time=np.arange(len(navsat.time)) * 8 * 0.025) if shared_stamps else navsat
    )
    recording = scene(9, lambda time: time > 5, navsat=navsat)
    estimator, live = Estimator(PLACED, anchors=ANCHORS), {}
    for measurement in recording.measurements():
        estimator.add(measurement)
        live[measurement.time] = estimator.estimate().position
    track, smoothed = (replay(recording, PLACED, smooth=smooth) for smooth in (False, True))
    np.testing.assert_allclose(track.position, list(live.values()), atol=1e-9)
    entering = (track.time > 5.5) & (track.time < 6)
    assert (
        errors(smoothed, recording)[entering].max() < 0.2 < errors(track, recording)[entering].min()
    )


@pytest.mark.parametrize('start, shift', [(0.5, 3.0), (6.0, 30.0)])
def test_a_start_or_a_relocalisation_is_not_handed_over(start, shift):
    navsat = fixes(start, 3.0)
    navsat.values[:] = DATUM.to_geodetic(DATUM.to_map(navsat.values) + [shift, 0.0, 0.0])
    recording = scene(start + 2, lambda time: time > start, navsat=navsat)
    track = replay(recording, PLACED)
    assert errors(track, recording)[track.time > start + 1.5].max() < 0.3


def test_wheels_that_fixes_have_refuted_are_taken_back():
    odometry = wheels(40)
    odometry.values[(odometry.time > 10) & (odometry.time < 16)] = 0.0
    recording = scene(40, None, navsat=fixes(40, 0.1), odometry=odometry)
    estimator = feed(Estimator(PLACED), recording)
    assert any('odometry disagreed' in text for text in estimator.take_notices())
    assert not estimator.problems()


def test_a_map_pose_defines_the_map_even_if_a_fix_came_first():
    poses = map_poses(25)
    recording = scene(25, None, navsat=fixes(25, 0.1), map_pose=poses.select(poses.time > 2))
    estimator = feed(Estimator(PLANAR), recording)
    assert estimator.datum().yaw == pytest.approx(DATUM.yaw, abs=0.05)
    track = replay(recording, PLANAR, smooth=True)
    assert errors(track, recording)[track.time > 2.1].max() < 0.25


def test_a_new_model_keeps_the_datum_that_was_found():
    recording = scene(14, navsat=fixes(14, 0.1))
    estimator = feed(Estimator(PLANAR, anchors=ANCHORS), recording)
    found, errors = estimator.datum(), replace(NAVSAT.pose.model, bias_time=5.0)
    estimator.configure(model=Model(sensors=(errors,)))
    assert found and estimator.datum() == found


def test_a_new_datum_moves_the_map():
    recording = scene(12, None, navsat=fixes(12, 0.02))
    estimator = feed(Estimator(PLANAR), recording.between(0, 5))
    estimator.configure(settings=PLACED, model=Model())
    feed(estimator, recording.between(5, 12))
    assert estimator.estimate().position == pytest.approx(
        recording.truth.position.values[-7], abs=0.2
    )


@pytest.mark.parametrize('values', [(0, 0, 0), (91, 0, 0), (np.nan, 1, 1), (1, np.inf, 1), (1, 2)])
def test_what_is_no_place_on_the_earth_is_skipped(values):
    estimator = Estimator()
    assert not estimator.add(Reading(1.0, 'navsat', values))
    assert estimator.add(Reading(2.0, 'navsat', (60.0, 22.0, np.nan), [[-1.0]]))
    assert np.isfinite(estimator.estimate().pose_covariance).all()


def test_a_datum_in_other_units_is_refused():
    with pytest.raises(EmpiricalKfError, match='yaw in radians'):
        Settings(datum=(60, 22, 0, 90))


@pytest.mark.parametrize('seed', range(4))
def test_no_reading_breaks_the_estimate(seed):
    random, wild = np.random.default_rng(seed), [0.0, -1.0, 1e-300, 1e5, 1e7, 1e300, np.nan]
    recording = scene(4, vio=vio(4), map_pose=map_poses(4), navsat=fixes(4))
    settings = Settings(datum=DATUM if seed % 2 else None, method=['full', 'paper'][seed == 3])
    estimator = Estimator(settings, anchors=ANCHORS if seed < 2 else None)
    for item in recording.measurements():
        if isinstance(item, Reading) and random.random() < 0.4:
            values, covariance = np.array(item.values), np.diag(random.choice(wild, 6))
            values[random.integers(len(values))] = random.choice(wild)
            item = replace(item, values=values, covariance=covariance)
        estimator.add(item)
        if estimate := estimator.estimate():
            assert np.isfinite([*estimate.position, *estimate.pose_covariance.flat]).all()
    assert estimate
