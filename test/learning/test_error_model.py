"""The learner that all sensors share, against known errors and dense linear algebra."""

import numpy as np
import pytest
from scipy import signal, sparse, stats

from empirical_kf.learning.error_model import ErrorModel, learn_errors
from empirical_kf.learning.mixed_model import MixedModel, Observations, Term, Variances
from empirical_kf.learning.shape import fit_shape
from empirical_kf.models.builtin import HEAVY_TAILED

PRIOR = ErrorModel(HEAVY_TAILED.transformed(0.08), 0.05, 10.0)
SCORES = np.arange(-2, 3)
SHAPES = [stats.norm(0, 0.02), stats.t(3, 0, 0.05), stats.gamma(2, 0, 0.05), stats.laplace(0, 0.6)]


def gauss_markov(generator, count, step):
    kept = np.exp(-step)
    return signal.lfilter([np.sqrt(1 - kept**2)], [1, -kept], generator.standard_normal(count))


@pytest.mark.parametrize('true', SHAPES)
def test_a_shape_is_recovered_from_behind_a_normal_error(true):
    generator, blur = np.random.default_rng(0), 0.4 * true.std()
    seen = true.rvs(6000, random_state=generator) + generator.normal(0, blur, 6000)
    noise = fit_shape(seen, np.full(6000, blur**2), PRIOR.noise)
    steps = np.diff(true.ppf(stats.norm.cdf(SCORES)))
    np.testing.assert_allclose(np.diff(noise.evaluate(SCORES)), steps, rtol=0.2)


def test_a_prior_of_just_the_right_size_is_still_overruled_in_shape():
    seen = np.random.default_rng(0).normal(0, 1, 4000)
    low, high = np.quantile(seen, stats.norm.cdf([-1, 1]))
    prior = HEAVY_TAILED.transformed(1.00001 * (high - low) / 2 / HEAVY_TAILED.spread)
    np.testing.assert_allclose(fit_shape(seen, 0 * seen, prior).evaluate(SCORES), SCORES, atol=0.1)


@pytest.mark.parametrize('unit', [1.0, 1e-6])
def test_white_noise_and_bias_are_told_apart_in_any_unit(unit):
    generator, time = np.random.default_rng(1), np.arange(6000) / 10
    error = 0.3 + generator.normal(0, 0.02, 6000) + 0.04 * gauss_markov(generator, 6000, 0.1 / 4)
    error[::97] += 5.0
    prior = ErrorModel(PRIOR.noise.transformed(unit), 0.05 * unit, 10.0)
    model, white = learn_errors([(time, unit * error)], prior)
    assert model.noise.spread / unit == pytest.approx(0.02, rel=0.25)
    assert model.noise.median / unit == pytest.approx(0.3, abs=0.03)
    assert model.bias_deviation / unit == pytest.approx(0.04, rel=0.25)
    assert 2.5 < model.bias_time < 8 and len(white) == 6000


def test_quick_errors_count_as_white_noise_of_the_same_density():
    error = 0.02 * gauss_markov(np.random.default_rng(2), 20000, 0.5)
    model, _ = learn_errors([(np.arange(20000) / 100, error)], PRIOR)
    assert model.noise.spread == pytest.approx(0.02 / np.sqrt(np.tanh(0.25)), rel=0.15)


def test_few_errors_leave_the_prior_nearly_as_it_was():
    error = PRIOR.noise.sample(12, np.random.default_rng(3))
    model, _ = learn_errors([(np.arange(12) / 10, error)], PRIOR)
    assert model.bias_time == pytest.approx(10.0, rel=0.3)
    assert model.noise.evaluate(3) - model.noise.median > 4 * model.noise.spread


def test_a_constant_error_gives_a_valid_model():
    model, _ = learn_errors([(np.arange(200) / 10, np.full(200, 0.25))], PRIOR)
    assert model.noise.median == pytest.approx(0.25, abs=1e-3)


def test_the_banded_solution_matches_the_dense_one():
    generator, time = np.random.default_rng(4), np.arange(60) + 0.5
    source, error, design = np.arange(60) % 3, generator.normal(size=60), generator.random((60, 2))
    terms = {'slope': Term(sparse.csr_matrix(design), 0.7, 0.0)}
    observations = Observations(time, error, source[:, None], 2 * time, 1.0, terms)
    model = MixedModel(observations, error, 0 * error, np.ones(60, dtype=bool))
    variances = Variances(0.5, 0.8, 6.0, 0.1)
    kernel = np.exp(-np.abs(time[:, None] - time) * (1 / 6 + 0.2)) * (source[:, None] == source)
    covariance = 0.5**2 * np.eye(60) + 0.8**2 * kernel
    exact = stats.multivariate_normal(cov=covariance).logpdf(error) + 30 * np.log(2 * np.pi)
    assert model.log_likelihood(np.zeros(2))(variances) == pytest.approx(exact)
    weighted = np.linalg.solve(covariance, design).T
    posterior = np.linalg.inv(weighted @ design + np.eye(2) / 0.7**2)
    found = model.terms(variances)['slope']
    np.testing.assert_allclose(found.mean, posterior @ weighted @ error, rtol=1e-6)
    np.testing.assert_allclose(found.std**2, np.diag(posterior), rtol=1e-6)
