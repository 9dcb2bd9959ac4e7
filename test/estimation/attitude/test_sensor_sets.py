"""Recordings that lack a sensor, an anchor or a column that the usual ones have."""

from dataclasses import replace

import numpy as np
import pytest
from attitude_scenes import degrees, errors, imu, only, waving
from position_scenes import PLANAR, clean, compiled, heard_from, misses, spliced
from scipy.spatial.transform import Rotation

from empirical_kf.estimation import Series, Settings, Truth, replay
from empirical_kf.estimation.position import mirror
from empirical_kf.learning import fit

pytestmark = compiled


@pytest.mark.parametrize('seed', [0, 1, 2])
def test_a_body_in_the_hand_needs_no_gyro(seed):
    recording = only(imu(waving(seed, size=0.7), 20.0), 'accelerometer', 'magnetometer')
    found = errors(replay(recording), recording).statistics()
    assert np.degrees(found.rms) < 4 and found.coverage > 0.9


@pytest.mark.parametrize('lamp_on', [0.0, 2.0])
@pytest.mark.parametrize('lamp', [(0.6, 0.0, 0.8), (0.0, 0.6, 0.8)])
def test_a_lamp_shows_the_dip_of_an_unknown_field(lamp, lamp_on):
    motion = waving(1)
    recording = only(imu(motion, 15.0), 'gyro', 'magnetometer')
    time = np.arange(lamp_on, 15.0, 0.1)
    readings = {**recording.readings, 'sun': Series(time, motion(time).inv().apply(lamp))}
    recording = replace(recording, readings=readings)
    assert degrees(replay(recording, Settings(sun_reference=lamp)), recording) < 2


def test_two_anchors_that_both_read_short_start_the_position_again():
    anchors = {'a': (0, 0, 1), 'b': (0, 3, 1), 'c': (30, 0, 1), 'd': (30, 20, 1)}
    drive = heard_from(clean(0, 120.0, anchors=anchors, tag_height=1.0), 'ab')
    truth = drive.truth.position
    far, near = (truth.time[pick(truth.values[:, 0])] for pick in (np.argmax, np.argmin))
    assert far < near
    drive = spliced(drive, far, near)
    estimates = replay(drive, PLANAR)
    after = estimates.select((estimates.time > far + 3) & (estimates.time < far + 4))
    after.position[:, 0] = np.abs(after.position[:, 0])
    assert misses(after, drive).mean() < 1.5


def test_a_position_in_the_plane_is_not_named_as_its_own_mirror_image():
    plane = mirror.nearest_plane(np.array([(0.0, 0, 0), (5, 0, 0), (0, 5, 0)]), 3)
    assert mirror.describe(plane, np.array([4.0, 1.0, 0.0]), 3).count('(4.00, 1.00') == 1


def test_a_truth_with_no_height_leaves_a_fit_in_3d_to_learn_without_it():
    drive = clean(0, 5.0)
    flat = replace(drive.truth.position, values=drive.truth.position.values * [1, 1, np.nan])
    found = fit([replace(drive, truth=Truth(flat))])
    assert any('no z' in text and 'tag_height' in text for text in found.warnings)
    assert any('against each other' in text for text in found.choices)


def test_a_late_lamp_that_shows_no_dip_leaves_that_of_a_level_start():
    def motion(time):
        return Rotation.from_rotvec(np.outer(0.1 * time**2, [1.0, 0.0, 0.0]))

    recording = only(imu(motion, 8.0), 'gyro', 'magnetometer')
    time, lamp = np.arange(3.0, 8.0, 0.1), (1.0, 0.0, 0.0)
    readings = {**recording.readings, 'sun': Series(time, motion(time).inv().apply(lamp))}
    recording = replace(recording, readings=readings)
    assert degrees(replay(recording, Settings(sun_reference=lamp)), recording) < 2
