"""The simulated UWB drive: its sensors must agree with its truth."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation.truth import attitude_at, position_at
from empirical_kf.simulation import simulate_uwb

CLEAN = {'blocked': 0, 'outliers': 0}
TAGS = {'front': (0.4, 0.0, 0.0), 'left': (0.0, 0.3, 0.1)}


def true_distances(recording):
    ranges = recording.ranges
    anchors = np.array([recording.anchors[anchor] for anchor, _ in ranges.links])
    arms = np.array([recording.tags.get(tag, (0, 0, 0)) for _, tag in ranges.links])
    attitude = Rotation.from_quat(attitude_at(recording.truth, ranges.time))
    antenna = position_at(recording.truth, ranges.time) + attitude.apply(arms[ranges.link])
    return np.linalg.norm(antenna - anchors[ranges.link], axis=1)


def errors_of(recording):
    return recording.ranges.distance - true_distances(recording)


def test_the_seed_alone_decides_the_ranges():
    plain = simulate_uwb(3, 5, tag_height=1.0).ranges.distance
    more = simulate_uwb(3, 5, tag_height=1.0, odometry=True, imu=True).ranges.distance
    np.testing.assert_array_equal(plain, more)
    assert not np.allclose(plain, simulate_uwb(4, 5, tag_height=1.0).ranges.distance)


@pytest.mark.parametrize('options', [{}, {'tags': TAGS, 'imu': True}, {'grouped': True}])
def test_ranges_in_line_of_sight_have_five_centimetres_of_noise(options):
    errors = errors_of(simulate_uwb(**CLEAN, **options))
    assert len(errors) == 3600
    assert (errors.mean(), errors.std()) == pytest.approx((0, 0.05), abs=0.003)


def test_blocked_ranges_read_long_and_come_in_spells():
    recording = simulate_uwb(duration=600, outliers=0)
    errors = errors_of(recording)
    assert errors.min() > -0.3 and errors.mean() == pytest.approx(0.2 * 0.8, rel=0.15)
    long = errors[recording.ranges.link == 0] > 0.2
    assert long[1:][long[:-1]].mean() > 3 * long.mean()


def test_offsets_belong_to_the_anchors_and_not_to_the_seed():
    offsets = []
    for seed in (0, 1):
        recording = simulate_uwb(seed, offset_deviation=0.3, **CLEAN)
        offsets.append(np.bincount(recording.ranges.link, errors_of(recording)) / 600)
    np.testing.assert_allclose(*offsets, atol=0.01)
    assert np.std(offsets) > 0.05


def test_the_bias_has_its_deviation_and_time_constant():
    errors = errors_of(simulate_uwb(duration=1000, bias_deviation=0.5, **CLEAN)).reshape(-1, 6)
    assert errors.std() == pytest.approx(0.5, rel=0.06)
    assert np.mean(errors[30:] * errors[:-30]) / errors.var() == pytest.approx(1 / np.e, abs=0.05)


def test_a_group_holds_each_link_once():
    ranges = simulate_uwb(duration=2, rate=80, anchors=4, tags=TAGS, grouped=True).ranges
    assert np.all(np.ptp(ranges.time.reshape(-1, 8), axis=1) == 0)
    assert np.all(ranges.link.reshape(-1, 8) == np.arange(8))
    assert len(np.unique(ranges.time)) == 20


@pytest.mark.parametrize('grouped', [False, True])
def test_only_anchors_in_reach_answer_and_the_rate_holds(grouped):
    recording = simulate_uwb(anchors=128, reach=10, grouped=grouped)
    assert len(recording.anchors) == 128 and len(recording.ranges.time) == 3600
    assert true_distances(recording).max() < 12
    assert np.all(np.diff(recording.ranges.time) >= 0)
    assert len(simulate_uwb(reach=0.1).ranges.time) == 0


def test_a_planar_drive_stays_level_at_the_tags_height():
    truth = simulate_uwb(tag_height=0.7, imu=True).truth
    assert np.all(truth.position.values[:, 2] == 0.7)
    assert np.all(truth.attitude.values[:, :2] == 0)


def test_dead_reckoning_on_the_odometry_follows_the_truth():
    recording = simulate_uwb(duration=20, tag_height=0.0, odometry=True)
    odometry = recording.readings['odometry']
    x, y, _ = position_at(recording.truth, odometry.time).T
    start = Rotation.from_quat(recording.truth.attitude.values[0]).as_rotvec()[2]
    forward, left, turn = odometry.values.T
    heading = start + (np.cumsum(turn) - turn / 2) / 20
    travel = np.cumsum((forward + 1j * left) * np.exp(1j * heading)) / 20
    assert np.abs(travel).max() > 3
    assert np.abs(x[0] + 1j * y[0] + travel - (x + 1j * y)).max() < 0.3


def test_the_imu_reads_the_truths_motion():
    recording = simulate_uwb(imu=True)
    position, quaternions = recording.truth.position.values, recording.truth.attitude.values
    attitude = Rotation.from_quat(quaternions)[1:1499]
    gyro, force = (recording.readings[name].values[4:5996:4] for name in ('gyro', 'accelerometer'))
    turn = Rotation.from_quat(quaternions[:1498]).inv() * Rotation.from_quat(quaternions[2:1500])
    assert np.abs(gyro - turn.as_rotvec() * 12.5).max() < 0.03
    acceleration = np.diff(position[:1500], 2, axis=0) * 25**2
    assert np.abs(attitude.apply(force) - (0, 0, 9.81) - acceleration).max() < 0.15
    field = attitude.apply(recording.readings['magnetometer'].values[2:2998:2])
    np.testing.assert_allclose(np.median(field, axis=0), (0, 20e-6, -44e-6), atol=1e-7)
    assert field.std(axis=0).max() < 1e-6


@pytest.mark.parametrize('options', [{'duration': 0}, {'rate': -1}, {'anchors': 0}, {'blocked': 2}])
def test_impossible_options_are_refused(options):
    with pytest.raises(EmpiricalKfError, match=next(iter(options)).rstrip('s')):
        simulate_uwb(**options)
