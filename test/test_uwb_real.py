"""The accuracy promised on the real UWB recordings. benchmark/uwb.py prints the figures."""

import numpy as np
import pytest

from benchmark import uwb
from empirical_kf.estimation import kernel

pytestmark = [
    pytest.mark.skipif(not kernel.COMPILED, reason='hours long without the Cython kernel'),
    pytest.mark.usefixtures('data'),
]

# Mean errors (m) of a Gaussian EKF and of a gated EKF, each tuned on the learning tracks.
GAUSSIAN = np.array([0.124, 2.236, 0.090, 0.198])
GATED = np.array([0.124, 0.668, 0.062, 0.179])


def measured(learner):
    return np.array([[item.error, item.coverage] for item in uwb.measure(learner)]).T


def mean_ratio(errors, others):
    return np.exp(np.log(errors / others).mean())


def test_the_papers_method_beats_a_gaussian_filter():
    assert mean_ratio(measured(uwb.ours('paper'))[0], GAUSSIAN) <= 0.70


def test_full_learning_beats_a_gated_filter_with_an_honest_covariance():
    errors, coverage = measured(uwb.ours())
    assert mean_ratio(errors, GATED) <= 0.85
    assert np.all(errors <= 1.05 * GATED)
    assert np.all((coverage >= 0.88) & (coverage <= 0.99))


def test_learning_with_no_truth_keeps_up_with_a_gated_filter_that_had_it():
    errors, coverage = measured(uwb.ours(truth=False))
    assert mean_ratio(errors, GATED) <= 1.10
    assert np.all(coverage >= 0.80)


def test_odometry():
    assert uwb.scores(uwb.ours(), 'labyrinth_odometry')[0].position.mean <= 0.065


def test_three_tags():
    (found,) = uwb.scores(uwb.ours(), 'lias_three_tags')
    assert found.position.mean <= 0.05
    assert np.degrees(found.heading.mean) <= 8
