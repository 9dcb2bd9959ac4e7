"""Scoring, against errors of known size and distribution."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation.estimates import Estimates
from empirical_kf.estimation.recording import Series, Truth
from empirical_kf.report import score

pytestmark = pytest.mark.filterwarnings('error')

TICKS = np.arange(101) / 10
TIME = np.linspace(0, 10, 20_000)
COVARIANCE = np.array([[4.0, 1.5, 0.5], [1.5, 1.0, 0.2], [0.5, 0.2, 2.0]]) * 1e-3


def line(time):
    return np.outer(time, (1.0, 2.0, 0.5))


def spin(time):
    return Rotation.from_rotvec(np.outer(time, (0.3, -0.8, 0.5)))


def each(matrix, count=None):
    return np.tile(matrix, (count or len(TIME), 1, 1))


def draw(covariance):
    return np.random.default_rng(0).multivariate_normal(np.zeros(3), covariance, len(TIME))


TRUTH = Truth(Series(TICKS, line(TICKS)), Series(TICKS, spin(TICKS).as_quat()))


def test_statistics_of_known_errors_against_an_interpolated_truth():
    time = np.linspace(0.03, 9.97, 101)
    errors = np.outer(np.arange(101), (0.0, 0.006, 0.008))
    scores = score(Estimates(time, line(time) + errors), TRUTH)
    position = scores.position
    assert (position.mean, position.rms, position.p95) == pytest.approx((0.5, 0.335**0.5, 0.95))
    assert (position.count, position.coverage) == (101, None)
    assert scores.attitude is None and scores.heading is None


@pytest.mark.parametrize('kept', [(1, 1, 1), (1, 1, 0)], ids=['3D', 'planar'])
def test_an_honest_position_covariance_covers_95_percent(kept):
    covariance = COVARIANCE * np.outer(kept, kept)
    estimates = Estimates(TIME, line(TIME) + draw(COVARIANCE), each(covariance))
    position = score(estimates, TRUTH).position
    assert position.coverage == pytest.approx(0.95, abs=0.005)
    assert position.rms == pytest.approx(np.sqrt(np.trace(covariance)), rel=0.02)


def test_the_error_is_horizontal_when_either_side_has_no_height():
    moved = line(TIME) + (0.3, 0.4, 9.0)
    flat_truth = Truth(Series(TICKS, line(TICKS) * (1, 1, np.nan)))
    assert score(Estimates(TIME, moved), flat_truth).position.mean == pytest.approx(0.5)
    assert score(Estimates(TIME, moved * (1, 1, 0)), TRUTH).position.mean == pytest.approx(0.5)


def test_an_honest_attitude_covariance_covers_95_percent_about_the_worlds_axes():
    errors = draw(COVARIANCE)
    quaternions = (Rotation.from_rotvec(errors) * spin(TIME)).as_quat()
    quaternions[::2] *= -1
    estimates = Estimates(TIME, quaternion=quaternions, attitude_covariance=each(COVARIANCE))
    scores = score(estimates, TRUTH)
    assert scores.attitude.mean == pytest.approx(np.linalg.norm(errors, axis=1).mean())
    assert scores.heading.mean == pytest.approx(np.abs(errors[:, 2]).mean(), rel=0.01)
    assert scores.attitude.coverage == pytest.approx(0.95, abs=0.005)
    assert scores.heading.coverage == pytest.approx(0.95, abs=0.005)


@pytest.mark.parametrize('error', [0.0, 0.1, -3.0])
def test_a_heading_alone_is_scored_across_the_wrap(error):
    def yaw(angle):
        return Rotation.from_rotvec(np.outer(angle, (0, 0, 1))).as_quat()

    covariance = each(np.diag([0, 0, 0.01]))
    estimates = Estimates(TIME, quaternion=yaw(TIME + error), attitude_covariance=covariance)
    scores = score(estimates, Truth(attitude=Series(TICKS, yaw(TICKS))))
    assert scores.attitude is None
    assert scores.heading.mean == pytest.approx(abs(error), abs=1e-7)
    assert scores.heading.coverage == (abs(error) < 0.196)


def test_what_has_no_truth_or_is_not_wanted_is_left_out():
    time = np.arange(-2, 12) + 0.55
    estimates = Estimates(time, line(time))
    gappy = TICKS[(TICKS < 4) | (TICKS > 7)]
    intervals = np.array([[8, 9], [1, 3], [2, 2.7]])
    assert score(estimates, TRUTH).position.count == 10
    assert score(estimates, TRUTH, start=3).position.count == 7
    assert score(estimates, Truth(Series(gappy, line(gappy)))).position.count == 7
    assert score(estimates, Truth(TRUTH.position, intervals=intervals)).position.count == 3


def test_rows_before_a_part_starts_are_left_out_and_a_broken_covariance_covers_nothing():
    position, covariance = line(TICKS[:5]) + 0.01, each(np.eye(3), 5)
    position[0] = covariance[0] = np.nan
    covariance[1], covariance[2] = 0, np.diag([1, -1, 1])
    result = score(Estimates(TICKS[:5], position, covariance), TRUTH).position
    assert (result.count, result.coverage) == (4, 0.5)


@pytest.mark.parametrize(
    ('estimates', 'truth', 'start', 'cause'),
    [
        (Estimates(TIME + 1e9, line(TIME)), TRUTH, None, 'do not overlap.*1000000000.000.*10.000'),
        (Estimates(TIME, line(TIME)), Truth(None, TRUTH.attitude), None, 'positions.*attitudes'),
        (Estimates(TIME, line(TIME)), Truth(), None, 'holds nothing'),
        (Estimates(TIME, line(TIME)), TRUTH, 11, 'starts at 11'),
        (Estimates(TIME, line(TIME) * np.nan), TRUTH, None, 'no finite estimate'),
        (Estimates(np.empty(0)), TRUTH, None, 'no estimates'),
    ],
)
def test_nothing_to_score_is_an_error_that_names_the_cause(estimates, truth, start, cause):
    with pytest.raises(EmpiricalKfError, match=cause):
        score(estimates, truth, start=start)
