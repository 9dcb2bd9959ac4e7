"""Each fault is put into a good estimate, and must be named with its size."""

import re
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from empirical_kf.estimation.estimates import Estimates
from empirical_kf.estimation.recording import Series, Truth
from empirical_kf.estimation.truth import attitude_at, position_at
from empirical_kf.report.correlation import autocorrelation
from empirical_kf.report.diagnosis import diagnose
from empirical_kf.report.metrics import compare
from empirical_kf.simulation import simulate_uwb

pytestmark = pytest.mark.filterwarnings('error')

TRUTH = simulate_uwb(duration=120, rate=1, imu=True).truth
TIME = np.arange(0.01, 120, 0.05)
NOISE = np.random.default_rng(0).standard_normal((len(TIME), 3))
POSITION = position_at(TRUTH, TIME) + 0.03 * NOISE
ATTITUDE = Rotation.from_rotvec(0.003 * NOISE) * Rotation.from_quat(attitude_at(TRUTH, TIME))


def about(axis, degrees):
    return Rotation.from_euler(axis, degrees, degrees=True)


def positions(position=POSITION, time=TIME, deviation=0.03):
    return Estimates(time, position, np.tile(deviation**2 * np.eye(3), (len(time), 1, 1)))


def attitudes(attitude=ATTITUDE, time=TIME):
    return Estimates(time, quaternion=attitude.as_quat())


def findings(estimates, truth=TRUTH):
    return diagnose(estimates, truth, compare(estimates, truth))


@pytest.mark.parametrize(
    'estimates', [positions(), attitudes(), positions(POSITION[:1], TIME[:1])], ids=range(3)
)
def test_a_good_estimate_has_no_finding(estimates):
    assert findings(estimates) == []


def test_a_tag_at_rest_is_not_said_to_be_turned_scaled_or_late():
    still = Truth(Series(TIME, np.ones_like(NOISE) + 1e-4 * NOISE[::-1]))
    assert findings(positions(1 + 0.03 * NOISE), still) == []
    (finding,) = findings(positions(1.5 + 0.03 * NOISE), still)
    assert re.search(r'is shifted from the ground truth by \(0.(49|50), 0.50, 0.50', finding)


@pytest.mark.parametrize('make', [positions, attitudes])
@pytest.mark.parametrize('offset', [0.18, -2.3, 18.0])
def test_a_clock_offset_is_measured(make, offset):
    finding = findings(make(time=TIME + offset))[0]
    size, side = re.search(r'is ([\d.]+) s (behind|ahead of) the ground truth', finding).groups()
    assert float(size) * (1 if side == 'behind' else -1) == pytest.approx(offset, abs=0.015)
    assert 'turned' not in finding and 'shifted' not in finding


@pytest.mark.thorough
@pytest.mark.parametrize(
    ('estimates', 'expected'),
    [
        (positions(POSITION + (0, -0.4, 1)), r'shifted .* \(-?0.0[01], -0.40, 1.00\) m'),
        (positions(POSITION * 100), 'estimate is .* in centimetres'),
        (positions(POSITION / 1000), 'truth is .* in millimetres'),
        (positions(POSITION * 0.3048), 'truth is .* in feet'),
        (positions(POSITION * 1.1), '1.1 times the size of the ground truth'),
        (positions(about('z', -30).apply(POSITION) + 5), 'turned .* -30.0° about the z axis'),
        (positions(POSITION[:, (1, 0, 2)]), 'mirror image'),
        (positions(POSITION * (1, 1, -1)), 'mirror image'),
        (positions(about('z', 90).apply(POSITION), TIME + 3), '3 s behind.* 90.0° about the z'),
        (attitudes(about('z', 4) * ATTITUDE), '4.0° about the z axis of the world'),
        (attitudes(ATTITUDE * about('y', 90)), '90.0° about the y axis of the body'),
        (attitudes(about('z', 90) * ATTITUDE * about('x', 180)), 'world, and by -?180.0° about'),
        (attitudes(ATTITUDE.inv()), 'inverse of the ground truth'),
        (attitudes(Rotation.from_quat(np.roll(ATTITUDE.as_quat(), -1, 1))), 'order w, x, y, z'),
        (positions(deviation=0.01), 'overconfident.* 3.0 times as wide'),
        (positions(deviation=0.15), 'more accurate than it claims.* [45].[09] times'),
        (positions(POSITION + 3 * (abs(TIME - 52) < 2)[:, None]), 'lost for 4.0 s, from 50.0 s'),
    ],
    ids=lambda value: value if isinstance(value, str) else '',
)
def test_a_fault_is_named(estimates, expected):
    (finding,) = findings(estimates)
    assert re.search(expected, finding), finding


def test_a_heading_alone_is_compared_with_the_truths_heading():
    yaw = Rotation.from_quat(ATTITUDE.as_quat() * (0, 0, 1, 1))
    (finding,) = findings(attitudes(about('z', 20) * yaw))
    assert '20.0° about the z axis' in finding


def test_ground_truth_that_covers_little_is_pointed_out():
    (finding,) = findings(positions(), replace(TRUTH, position=TRUTH.position.select(slice(750))))
    assert finding.startswith('Only 25% of the estimates')


def test_a_pause_in_the_estimates_is_pointed_out():
    (finding,) = findings(positions().select(abs(TIME - 65) > 5))
    assert re.match(r'There is no estimate for 10.\d s after the time 60.0 s', finding)


def test_a_cause_of_half_the_track_is_not_named():
    (finding,) = findings(positions(POSITION + 0.3 * np.sign(np.sin(7 * TIME) + 0.1)[:, None]))
    assert 'overconfident' in finding


def test_the_correlation_of_a_gauss_markov_error_is_exponential():
    generator = np.random.default_rng(0)
    time = np.cumsum(generator.uniform(0.05, 0.15, 40_000))
    error = generator.standard_normal(len(time))
    for index, memory in enumerate(np.exp(-np.diff(time) / 2), 1):
        error[index] = memory * error[index - 1] + np.sqrt(1 - memory**2) * error[index]
    error[::1000] = 300
    lags, values = autocorrelation([(time, 5 + error)])
    assert lags[0] == pytest.approx(0.1, abs=0.01) and lags[-1] > 100
    np.testing.assert_allclose(values, np.exp(-lags / 2), atol=0.06)
