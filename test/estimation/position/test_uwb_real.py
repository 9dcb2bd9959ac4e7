"""The accuracy promised on the real UWB recordings. benchmark/uwb.py prints the figures."""

import numpy as np
import pytest

from benchmark.uwb_cases import real_case
from benchmark.uwb_ways import NO_TRUTH, PAPER, WITH_TRUTH, measure
from empirical_kf.estimation import kernel

pytestmark = [
    pytest.mark.skipif(not kernel.COMPILED, reason='hours long without the Cython kernel'),
    pytest.mark.usefixtures('data'),
]

SETS = ('labyrinth', 'hanyang', 'lias', 'isas')
# Mean errors (m) of a Gaussian EKF and of a gated EKF, each tuned on the learning tracks.
GAUSSIAN = np.array([0.124, 2.236, 0.090, 0.198])
GATED = np.array([0.124, 0.668, 0.064, 0.179])


def result(name, way):
    found = measure(real_case(name), [way])[way]
    assert np.isfinite(found.error), f'{name}: {found.remark}'
    return found


def measured(way):
    results = [result(name, way) for name in SETS]
    return np.array([[item.error, item.coverage] for item in results]).T


def mean_ratio(errors, others):
    return np.exp(np.log(errors / others).mean())


@pytest.mark.thorough
def test_the_papers_method_beats_a_gaussian_filter():
    assert mean_ratio(measured(PAPER)[0], GAUSSIAN) <= 0.70


@pytest.mark.thorough
def test_full_learning_beats_a_gated_filter_with_an_honest_covariance():
    errors, coverage = measured(WITH_TRUTH)
    assert mean_ratio(errors, GATED) <= 0.85
    assert np.all(errors <= 1.05 * GATED)
    assert np.all((coverage >= 0.88) & (coverage <= 0.99))


@pytest.mark.thorough
def test_learning_with_no_truth_keeps_up_with_a_gated_filter_that_had_it():
    errors, coverage = measured(NO_TRUTH)
    assert mean_ratio(errors, GATED) <= 1.10
    assert np.all(coverage >= 0.80)


@pytest.mark.thorough
def test_odometry():
    assert result('labyrinth_odometry', WITH_TRUTH).error <= 0.065


@pytest.mark.thorough
def test_three_tags():
    found = result('lias_three_tags', WITH_TRUTH)
    assert found.error <= 0.05
    assert found.heading[0] <= 8
