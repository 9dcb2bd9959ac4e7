"""The noise model and its fit, against SciPy and known distributions."""

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import quad
from scipy.interpolate import CubicHermiteSpline

from empirical_kf.errors import EmpiricalKfError
from empirical_kf.noise import NoiseModel, fit_noise

pytestmark = pytest.mark.filterwarnings('error')

SCORES = np.linspace(-6, 6, 1201)


def fitted(distribution, count, seed=0):
    return fit_noise(distribution.rvs(count, random_state=np.random.default_rng(seed))).model


def largest_probability_error(model, distribution):
    """The Kolmogorov distance between a model and a SciPy distribution."""
    return np.abs(distribution.cdf(model.evaluate(SCORES)) - stats.norm.cdf(SCORES)).max()


@pytest.fixture(scope='module')
def skewed():
    return fitted(stats.exponnorm(4.0), 5000)


def test_the_spline_is_scipys_hermite_spline():
    model = NoiseModel((-2, -0.5, 0, 3), (-9, -1, 0.2, 4), (7, 2, 1.5, 0.9))
    spline = CubicHermiteSpline(model.knots, model.values, model.slopes)
    inside = np.linspace(-2, 3, 501)
    np.testing.assert_allclose(model.evaluate(inside), spline(inside), atol=1e-13)
    np.testing.assert_allclose(model.derivative(inside), spline(inside, 1), atol=1e-13)
    np.testing.assert_allclose(model.evaluate([-4, 13]), [-23, 13])
    np.testing.assert_allclose(model.derivative([-4, 13]), [7, 0.9])


def test_the_density_integrates_to_the_normal_probability_of_the_score(skewed):
    for low, high in zip(skewed.values, skewed.values[1:]):
        mass = quad(lambda error: float(skewed.density(error)), low, high, epsabs=1e-7)[0]
        assert mass == pytest.approx(np.diff(stats.norm.cdf(skewed.invert([low, high])))[0])


def test_samples_follow_the_model(skewed):
    drawn = skewed.sample(5000, np.random.default_rng(1))
    assert stats.kstest(skewed.invert(drawn), 'norm').pvalue > 0.01


@pytest.mark.parametrize('shape', [(), (0,), (5,), (2, 3)])
def test_shapes_are_kept(skewed, shape):
    for method in (skewed.evaluate, skewed.derivative, skewed.invert, skewed.density):
        assert np.shape(method(np.ones(shape))) == shape


def test_infinities_map_to_infinities_and_nan_to_nan(skewed):
    ends = [-np.inf, np.inf, np.nan]
    np.testing.assert_array_equal(skewed.evaluate(ends), ends)
    np.testing.assert_array_equal(skewed.invert(ends), ends)
    np.testing.assert_array_equal(skewed.density([*ends, 1e200]), [0, 0, np.nan, 0])


def test_a_straight_line_is_a_normal_distribution():
    model = NoiseModel.gaussian(0.3, mean=2.0)
    errors = np.linspace(-3, 7, 41)
    np.testing.assert_allclose(model.log_density(errors), stats.norm(2, 0.3).logpdf(errors))
    assert (model.median, model.spread) == pytest.approx((2.0, 0.3))


@pytest.mark.parametrize(('freedom', 'bound'), [(1, 0.02), (3, 0.003), (30, 1e-4)])
def test_the_student_model_is_students_distribution(freedom, bound):
    assert largest_probability_error(NoiseModel.student(2, freedom), stats.t(freedom, 0, 2)) < bound


def test_transforming_a_model_transforms_its_errors(skewed):
    moved = skewed.transformed(scale=3, shift=-1)
    np.testing.assert_allclose(moved.evaluate(SCORES), 3 * skewed.evaluate(SCORES) - 1)


@pytest.mark.parametrize(
    'distribution',
    [stats.norm(5, 0.1), stats.t(3), stats.laplace(), stats.exponnorm(4.0), stats.uniform()],
    ids=lambda distribution: distribution.dist.name,
)
def test_a_fit_finds_a_known_distribution(distribution):
    assert largest_probability_error(fitted(distribution, 100_000), distribution) < 0.025


@pytest.mark.parametrize(('count', 'last_knot', 'bound'), [(100, 2, 0.11), (1000, 3, 0.08)])
def test_a_fit_finds_the_cauchy_distribution(count, last_knot, bound):
    models = [fitted(stats.cauchy(), count, seed) for seed in range(200)]
    assert all(model.knots == tuple(range(-last_knot, last_knot + 1)) for model in models)
    assert np.mean([largest_probability_error(model, stats.cauchy()) for model in models]) < bound
    typical = np.median([model.evaluate([-2, -1, 1, 2]) for model in models], axis=0)
    np.testing.assert_allclose(typical, stats.cauchy.ppf(stats.norm.cdf([-2, -1, 1, 2])), rtol=0.35)


def test_normal_quantiles_give_a_straight_line():
    model = fit_noise(1 + 2 * stats.norm.ppf(np.arange(1, 1000) / 1000)).model
    np.testing.assert_allclose(model.evaluate(SCORES), 1 + 2 * SCORES, atol=1e-12)


@pytest.mark.parametrize('share', [0.002, 0.01, 0.05])
def test_outliers_leave_the_centre_of_a_fit_as_it_was(share):
    generator = np.random.default_rng(0)
    errors = generator.normal(0, 0.05, 5000)
    errors += (generator.random(5000) < share) * generator.uniform(2, 20, 5000)
    slopes = fit_noise(errors).model.derivative(np.linspace(-1, 1, 41))
    assert slopes.min() > 0.015 and slopes.max() < 0.2


@pytest.mark.parametrize('step', [0.001, 0.1, 0.5, 1, 2, 4, 6])
def test_quantised_residuals_keep_their_spread_and_the_rounding_error(step):
    errors = step * np.round(np.random.default_rng(0).normal(0.1, 1, 10_000) / step)
    slopes = fit_noise(errors).model.derivative(SCORES)
    expected = np.hypot(errors.std(), step / np.sqrt(12))
    assert slopes.min() > 0.8 * expected and slopes.max() < 1.3 * expected


def test_residuals_that_tie_only_to_rounding_fit_as_ties():
    truth = 0.1 * np.arange(1000)
    for errors in (
        np.random.default_rng(0).choice([0.2, 0.3, 0.4], 1000),
        np.r_[[0.3] * 980, [0.2, 0.4] * 10],
    ):
        rounded, exact = fit_noise((truth + errors) - truth).model, fit_noise(errors).model
        np.testing.assert_allclose(rounded.slopes, exact.slopes)


@pytest.mark.parametrize(('scale', 'shift'), [(1e-300, 0), (1e-9, 0), (1e200, 0), (1, 1e6)])
def test_a_fit_does_not_depend_on_the_unit(scale, shift):
    errors = np.random.default_rng(0).standard_t(3, 1000)
    moved = fit_noise(scale * errors + shift).model
    expected = fit_noise(errors).model.evaluate(SCORES)
    np.testing.assert_allclose((moved.evaluate(SCORES) - shift) / scale, expected, atol=1e-4)


def test_any_fit_is_strictly_increasing_and_invertible():
    generator = np.random.default_rng(0)
    for _ in range(200):
        count, step = int(10 ** generator.uniform(1.31, 3.5)), 10 ** generator.uniform(-3, 1)
        errors = generator.standard_t(generator.uniform(0.7, 5), count)
        errors += generator.uniform(0, 20) * (generator.random(count) < generator.random())
        errors = np.append(step * np.round(errors / step), [0, step])
        model = fit_noise(errors).model
        assert np.all(np.diff(model.evaluate(SCORES)) > 0)
        assert np.all(model.derivative(SCORES) > 0)
        np.testing.assert_allclose(model.invert(model.evaluate(SCORES)), SCORES, atol=1e-6)
        assert fit_noise(generator.permutation(errors)).model == model


def test_non_finite_and_masked_residuals_are_dropped_and_counted():
    errors = np.random.default_rng(0).normal(size=50)
    result = fit_noise(np.ma.masked_equal([np.nan, *errors, np.inf, -np.inf, 99], 99))
    assert (result.model, result.used, result.dropped) == (fit_noise(errors).model, 50, 4)


@pytest.mark.parametrize(
    ('residuals', 'cause'),
    [
        ([], 'too few'),
        ([*range(19), np.nan], '19 finite and 1 non-finite'),
        ([0.25] * 100, 'constant'),
        ((0.1 * np.arange(1000) + 0.3) - 0.1 * np.arange(1000), 'constant'),
        (np.zeros((50, 3)), 'each component'),
        (['near', 'far'] * 20, 'numbers'),
    ],
)
def test_unusable_residuals_are_refused(residuals, cause):
    with pytest.raises(EmpiricalKfError, match=cause):
        fit_noise(residuals)


@pytest.mark.parametrize(
    ('build', 'cause'),
    [
        (lambda: NoiseModel((0,), (0,), (1,)), '2 to 33 knots'),
        (lambda: NoiseModel((0, 1), (0, 1), (1,)), '1 slopes'),
        (lambda: NoiseModel((1, 0), (0, 1), (1, 1)), 'knots must be strictly increasing'),
        (lambda: NoiseModel((0, 1), (1, 1), (1, 1)), 'values must be strictly increasing'),
        (lambda: NoiseModel((0, 1), (0, 1), (1, 0)), 'positive'),
        (lambda: NoiseModel((0, 1), (0, 1), (4, 4)), 'keep its spline strictly increasing'),
        (lambda: NoiseModel((0, 1), (0, np.nan), (1, 1)), 'finite'),
        (lambda: NoiseModel((0, 1), None, (1, 1)), 'list of numbers'),
        (lambda: NoiseModel.gaussian(0), 'positive standard deviation'),
        (lambda: NoiseModel.student(1, 0), 'degrees of freedom'),
    ],
)
def test_an_invalid_model_is_refused(build, cause):
    with pytest.raises(EmpiricalKfError, match=cause):
        build()
