"""Looking a reference track up."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation, Slerp

from empirical_kf.estimation import Series, Truth
from empirical_kf.estimation.truth import attitude_at, position_at


def test_position_is_interpolated_inside_the_track_and_not_across_gaps():
    time = np.array([0.0, 0.1, 0.2, 0.2, 0.3, 0.4, 5.0, 5.1, np.nan])
    values = np.outer(time, (1.0, 2.0, np.nan))
    values[1] = np.nan
    found = position_at(Truth(Series(time, values)), np.array([-1, 0, 0.15, 0.4, 2, 5, 5.1, 6]))
    expected = [np.nan, 0, 0.3, 0.8, np.nan, 10, 10.2, np.nan]
    assert found[:, 1] == pytest.approx(expected, nan_ok=True) and np.isnan(found[:, 2]).all()


def test_attitude_is_scipys_slerp_whatever_the_signs_and_lengths():
    generator, time = np.random.default_rng(0), np.arange(20) / 10
    quaternions = generator.normal(size=(20, 4))
    quaternions[5] = -quaternions[4]
    times = generator.uniform(0, 1.9, 100)
    found = Rotation.from_quat(attitude_at(Truth(attitude=Series(time, quaternions)), times))
    expected = Slerp(time, Rotation.from_quat(quaternions))(times)
    assert (found.inv() * expected).magnitude().max() < 1e-6


@pytest.mark.parametrize(
    'truth', [Truth(), Truth(Series([0.0], [[1, 2, 3]]), Series([0.0, 0.1], np.zeros((2, 4))))]
)
def test_a_truth_that_is_absent_or_too_short_is_nan(truth):
    assert np.isnan(position_at(truth, np.zeros(2))).all()
    assert np.isnan(attitude_at(truth, np.zeros(2))).all()


@pytest.mark.parametrize('axis', range(3))
@pytest.mark.parametrize('marker', [np.inf, -np.inf, -1e38, 1e308])
def test_a_dropout_that_is_marked_by_a_wild_number_is_bridged(marker, axis):
    time = np.arange(4) / 10
    places, turns = np.outer(time, (1.0, 2.0, 3.0)), np.tile([0.0, 0.0, 0.0, 1.0], (4, 1))
    places[1, axis], turns[1, axis] = marker, marker * 1e150
    truth, at = Truth(Series(time, places), Series(time, turns)), np.array([0.15])
    assert position_at(truth, at)[0] == pytest.approx([0.15, 0.3, 0.45])
    assert attitude_at(truth, at)[0] == pytest.approx([0, 0, 0, 1])


def test_zeros_are_a_dropout_only_where_the_track_jumps_to_them():
    time = np.arange(200) / 100
    places = np.outer(np.sin(np.pi * np.maximum(time - 0.2, 0)), (2.0, 1.0, 0.0))
    written = places.copy()
    written[60:65] = written[-10:] = 0.0
    found = position_at(Truth(Series(time, written)), time)
    np.testing.assert_allclose(found[:-10], places[:-10], atol=0.01)
    assert np.isnan(found[-10:]).all()
