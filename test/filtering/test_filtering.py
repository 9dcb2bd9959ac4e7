"""The IPLF, against the Kalman filter, quadrature and the unscented transform."""

import math

import numpy as np
import pytest
from scipy.optimize import least_squares

from empirical_kf.errors import EmpiricalKfError
from empirical_kf.filtering import Gaussian, IplfOptions, predict, update
from empirical_kf.filtering.sigma_points import linearise
from empirical_kf.noise import NoiseModel, fit_noise

pytestmark = pytest.mark.filterwarnings('error')

UNIT = NoiseModel.gaussian(1.0)
STANDARD = Gaussian([0.0], [[1.0]])
UNGATED = IplfOptions(gate=math.inf)


def first(state):
    return state[0]


def range_errors(kind, count, generator):
    errors = generator.normal(0, 0.05, count)
    share, excess = {
        'normal': (0, 0),
        'blocked': (0.2, generator.exponential(0.8, count)),
        'wild': (0.01, generator.uniform(2, 20, count)),
        'rarely short': (0.002, -generator.uniform(2, 20, count)),
        'cauchy': (1, 0.05 * generator.standard_cauchy(count)),
    }[kind]
    return errors + (generator.random(count) < share) * excess


def range_noise(kind, seed=0):
    return fit_noise(range_errors(kind, 3000, np.random.default_rng(seed))).model


def exact_posterior(deviation, measured, noise):
    """Mean and variance of x ~ N(0, deviation^2) given x + error, by quadrature."""
    grid = deviation * np.linspace(-7, 7, 2001)
    weights = np.exp(-0.5 * (grid / deviation) ** 2) * noise.density(measured - grid)
    mean = np.average(grid, weights=weights)
    return mean, np.average((grid - mean) ** 2, weights=weights)


def test_prediction_is_the_linear_transform():
    belief = predict(Gaussian([1, 2], np.diag([4, 1])), [[1, 3], [0, 1]], np.diag([0, 0.5]))
    np.testing.assert_array_equal(belief.mean, [7, 2])
    np.testing.assert_array_equal(belief.covariance, [[13, 3], [3, 1.5]])


@pytest.mark.parametrize('spread', [0.1, 1.0])
def test_linearisation_is_the_scaled_unscented_transform(spread):
    def function(points):
        return np.column_stack([np.hypot(points[:, 0], points[:, 1]), np.sin(points.prod(axis=1))])

    mean, covariance = np.array([1.0, 0.5]), np.array([[0.3, 0.1], [0.1, 0.2]])
    root = spread * np.linalg.cholesky(covariance).T
    offsets = np.concatenate([np.zeros((1, 2)), root, -root])
    weights = np.r_[1 - 2 / spread**2, [0.5 / spread**2] * 4]
    centred = function(mean + offsets) - weights @ function(mean + offsets)
    weighted = centred.T * (weights + [3, 0, 0, 0, 0])
    slopes = weighted @ offsets @ np.linalg.inv(covariance)

    predicted, jacobian, omega = linearise(function, mean, covariance, spread)
    np.testing.assert_allclose(predicted, weights @ function(mean + offsets))
    np.testing.assert_allclose(jacobian, slopes)
    np.testing.assert_allclose(omega, weighted @ centred - slopes @ covariance @ slopes.T)


@pytest.mark.parametrize('iterations', [1, 5])
def test_a_linear_model_with_straight_maps_is_the_kalman_filter(iterations):
    generator = np.random.default_rng(0)
    for _ in range(100):
        size, count = generator.integers(1, 6, 2)
        # The prior is singular whenever its root has fewer columns than rows.
        root = generator.normal(size=(size, generator.integers(0, size + 2)))
        mean, covariance = generator.normal(size=size), root @ root.T
        matrix = generator.normal(size=(count, size))
        deviations, offsets = generator.uniform(0.1, 3, count), generator.normal(size=count)
        measured = generator.normal(0, 10, count)

        innovation = measured - offsets - matrix @ mean
        information = np.linalg.inv(matrix @ covariance @ matrix.T + np.diag(deviations**2))
        gain = covariance @ matrix.T @ information
        noise = [NoiseModel.gaussian(*pair) for pair in zip(deviations, offsets)]
        options = IplfOptions(iterations=iterations, gate=math.inf)
        result = update(Gaussian(mean, covariance), measured, matrix.dot, noise, options)

        expected = covariance - gain @ matrix @ covariance
        np.testing.assert_allclose(result.posterior.mean, mean + gain @ innovation, atol=1e-6)
        np.testing.assert_allclose(result.posterior.covariance, expected, atol=1e-8)
        np.testing.assert_allclose(result.scores, deviations * (information @ innovation), 1e-6)
        assert result.distance == pytest.approx(np.sqrt(innovation @ information @ innovation))


@pytest.mark.parametrize(
    ('variance', 'deviation'), [(1e12, 1e-2), (1e-12, 1e2), (1e-120, 1e-60), (1e120, 1e60)]
)
def test_extreme_scales_give_the_kalman_filters_answer(variance, deviation):
    noise = NoiseModel.gaussian(deviation)
    posterior = update(Gaussian([0], [[variance]]), deviation, first, noise).posterior
    gain = variance / (variance + deviation**2)
    np.testing.assert_allclose(posterior.mean, gain * deviation, rtol=1e-5)
    np.testing.assert_allclose(posterior.covariance, gain * deviation**2, rtol=1e-5)


@pytest.mark.parametrize('deviation', [0.3, 1.0, 3.0])
@pytest.mark.parametrize('measured', [-40.0, -2.0, 0.0, 0.5, 4.0, 25.0])
def test_a_student_update_is_near_the_exact_posterior(deviation, measured):
    noise = NoiseModel.student(1.0, 3)
    mean, variance = exact_posterior(deviation, measured, noise)
    posterior = update(Gaussian([0], [[deviation**2]]), measured, first, noise).posterior
    assert posterior.mean[0] == pytest.approx(mean, abs=0.35 * np.sqrt(variance))
    assert 0.5 < posterior.covariance[0, 0] / variance < 1.2


def test_on_blocked_ranges_it_beats_the_best_linear_filter():
    generator = np.random.default_rng(1)
    states, errors = generator.normal(0, 0.1, 400), range_errors('blocked', 400, generator)
    prior, noise = Gaussian([0], [[0.01]]), range_noise('blocked')
    ours = np.array([update(prior, y, first, noise).posterior.mean[0] for y in states + errors])
    linear = 0.01 / (0.01 + errors.var()) * (states + errors - errors.mean())
    assert np.mean((ours - states) ** 2) < 0.7 * np.mean((linear - states) ** 2)


@pytest.mark.parametrize('kind', ['normal', 'blocked', 'wild', 'rarely short', 'cauchy'])
@pytest.mark.parametrize('deviation', [0.03, 0.3])
def test_a_wild_range_leaves_the_belief_nearly_as_it_was(kind, deviation):
    prior = Gaussian([24.0, 18.0], deviation**2 * np.eye(2))
    for seed in range(3):
        noise = range_noise(kind, seed)
        for wrong in (-20, 15, 20, 25, 270, 1e300):
            posterior = update(prior, 30 + wrong, np.linalg.norm, noise).posterior
            assert np.linalg.norm(posterior.mean - prior.mean) < 0.25 * deviation
            assert np.linalg.eigvalsh(posterior.covariance).min() > 0.98 * deviation**2


@pytest.mark.parametrize('measured', [0.6, 1.0, 1.4])
def test_the_iterations_settle_at_the_foot_of_a_heavy_tail(measured):
    prior, noise = Gaussian([0], [[0.04]]), range_noise('blocked')
    means = [
        update(prior, measured, first, noise, IplfOptions(iterations=count)).posterior.mean[0]
        for count in (12, 13, 14)
    ]
    assert np.ptp(means) < 0.25 * 0.2


def test_one_wild_component_does_not_spoil_the_others():
    prior = Gaussian(np.zeros(3), np.eye(3))
    result = update(prior, [0.5, 30.0, -1.0], np.copy, [NoiseModel.student(0.1, 1)] * 3)
    np.testing.assert_allclose(result.posterior.mean, [0.5, 0.0, -1.0], atol=0.15)
    variances = result.posterior.covariance.diagonal()
    assert variances[1] > 0.95 and variances[[0, 2]].max() < 0.1


@pytest.mark.parametrize('state', [-2.0, 2.4, 6.5, 9.0])
def test_a_sharp_sensor_and_a_poor_prior_do_not_stop_the_iterations_early(state):
    def cubic(x):
        return x**3 / 10 + x

    noise, options = NoiseModel.gaussian(0.003), IplfOptions(iterations=20)
    posterior = update(Gaussian([3], [[9]]), cubic(state), cubic, noise, options).posterior
    deviation = 0.003 / (0.3 * state**2 + 1)
    assert posterior.mean[0] == pytest.approx(state, abs=0.1 * deviation)
    assert np.sqrt(posterior.covariance[0, 0]) == pytest.approx(deviation, rel=0.02)


def test_ranges_from_a_poor_prior_reach_the_least_squares_position():
    anchors = np.array([[0, 0], [8, 0], [4, 7], [0, 7]])

    def ranges(position):
        return np.linalg.norm(anchors - position, axis=1)

    measured = ranges([6.5, 1.5]) + [0.01, -0.02, 0.0, 0.015]
    noise = [NoiseModel.gaussian(0.02)] * 4
    posterior = update(Gaussian([3, 4], 9 * np.eye(2)), measured, ranges, noise).posterior
    best = least_squares(lambda position: (ranges(position) - measured) / 0.02, [6, 1])
    np.testing.assert_allclose(posterior.mean, best.x, atol=1e-3)
    np.testing.assert_allclose(posterior.covariance, np.linalg.inv(best.jac.T @ best.jac), 0.05)


def test_a_settled_update_stops_early():
    calls = []
    update(STANDARD, 0.5, lambda state: calls.append(0) or state, UNIT, IplfOptions(iterations=50))
    assert len(calls) == 2 * 5


def test_the_gate_keeps_the_prior_and_says_so():
    inside, outside = (update(STANDARD, d * np.sqrt(2), first, UNIT) for d in (4.99, 5.01))
    assert inside.accepted and not outside.accepted
    assert outside.posterior is STANDARD and outside.distance == pytest.approx(5.01)


def test_the_gate_allows_for_the_length_of_a_vector():
    def repeated(state):
        return np.repeat(state, 30)

    ordinary = np.tile([1.0, -1.0], 15)
    assert update(STANDARD, ordinary, repeated, [UNIT] * 30).accepted
    assert not update(STANDARD, 2 * ordinary, repeated, [UNIT] * 30).accepted


def test_a_function_may_change_its_argument_and_reuse_its_result():
    buffer = np.empty(1)

    def careless(state):
        buffer[:] = state
        state += 100
        return buffer

    assert update(STANDARD, 1.0, careless, UNIT).posterior.mean == pytest.approx([0.5])


def test_no_sequence_of_updates_makes_the_covariance_indefinite():
    generator = np.random.default_rng(0)
    models = [range_noise(kind) for kind in ('blocked', 'wild', 'cauchy')]
    for _ in range(20):
        belief = Gaussian(generator.normal(size=3), np.diag(10 ** generator.uniform(-6, 6, 3)))
        for _ in range(15):
            anchor, noise = generator.normal(0, 5, 3), models[generator.integers(3)]
            measured = np.linalg.norm(belief.mean - anchor) + generator.standard_cauchy()
            before = belief.covariance
            belief = update(
                belief, measured, lambda x, at=anchor: np.linalg.norm(x - at), noise, UNGATED
            ).posterior
            assert np.linalg.eigvalsh(belief.covariance).min() > 0
            assert np.linalg.eigvalsh(before - belief.covariance).min() > -1e-9 * before.max()


@pytest.mark.parametrize(
    ('call', 'cause'),
    [
        (lambda: Gaussian([0, 0], [[1]]), 'shape'),
        (lambda: Gaussian([np.nan], [[1]]), 'finite'),
        (lambda: predict(STANDARD, np.eye(2), 0), 'shape'),
        (lambda: update(STANDARD, np.nan, first, UNIT), 'must be finite'),
        (lambda: update(STANDARD, [1, 2], first, UNIT), 'one noise model for each'),
        (lambda: update(STANDARD, [], first, []), 'one noise model for each'),
        (lambda: update(STANDARD, 1, lambda x: [1, 2], UNIT), 'must return 1 finite'),
        (lambda: update(STANDARD, 1, lambda x: np.inf if x[0] < 0 else 0, UNIT), r'\[inf\]'),
        (lambda: update(Gaussian([0], [[-1]]), 1, first, UNIT), 'negative variance'),
        (lambda: update(Gaussian([0, 0], [[1, 0.5], [0, 1]]), 1, first, UNIT), 'symmetric'),
        (lambda: update(Gaussian([0, 0], [[1, 2], [2, 1]]), 1, first, UNIT), 'correlation'),
        (lambda: IplfOptions(iterations=2.5), 'whole number'),
        (lambda: IplfOptions(kappa=0), 'positive'),
    ],
)
def test_bad_input_is_refused(call, cause):
    with pytest.raises(EmpiricalKfError, match=cause):
        call()
