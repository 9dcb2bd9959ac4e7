"""The survey's arithmetic against finite differences, dense algebra and closed forms."""

import numpy as np
import pytest
from scipy import sparse, stats
from scipy.interpolate import BSpline
from survey_scenes import drive, heights

from empirical_kf.estimation import Settings
from empirical_kf.survey import evidence, geometry, tracks
from empirical_kf.survey.adjustment import Adjustment
from empirical_kf.survey.solver import losses
from empirical_kf.survey.solver.factors import linear
from empirical_kf.survey.solver.problem import Problem, Root
from empirical_kf.survey.starting import first_guesses


def test_the_jacobian_is_that_of_the_errors():
    recording = drive(duration=6, odometry=True, tags={'a': (0.3, 0.2, 0), 'b': (-0.3, 0, 0.1)})
    found = evidence.gather([recording], [{('1', '2'): [9.0]}], heights(), Settings(), [], [])
    start = next(first_guesses.starts(found.network, found.given))
    problem = Adjustment(found.tracks, found.aids, found.network, found.given, start).problem
    generator = np.random.default_rng(0)
    problem.state += generator.normal(0, 0.05, len(problem.state))
    problem.linearise()
    step = generator.normal(0, 1e-6, len(problem.state))
    assert len({type(factor) for factor in problem.factors}) == 3
    for factor, weights in zip(problem.factors, problem.weights):
        change = (factor.errors(problem.state - step) - factor.errors(problem.state + step)) / 2
        predicted = problem.jacobian[problem.rows(factor)] @ step / np.sqrt(weights)
        assert predicted == pytest.approx(change, abs=1e-11)


@pytest.mark.parametrize('track', [0, 30])
def test_the_root_is_choleskys(track):
    generator, size = np.random.default_rng(1), track + 6
    rows = np.triu(np.tril(generator.normal(size=(size, size)), 4)) + 4 * np.eye(size)
    rows[:, track:] += generator.normal(size=(size, 6))
    matrix, values = rows.T @ rows, generator.normal(size=size)
    root, upper = Root(sparse.csr_matrix(matrix), track), np.linalg.cholesky(matrix).T
    assert root.solve(values) == pytest.approx(np.linalg.solve(upper, values))
    assert root.solve_transposed(values) == pytest.approx(np.linalg.solve(upper.T, values))
    assert root.covariance() == pytest.approx(np.linalg.inv(matrix)[track:, track:])


def test_a_linear_problem_ends_at_the_weighted_mean():
    problem = Problem(np.empty(0))
    column, deviations = problem.unknowns(50.0), np.array([0.1, 0.2, 0.4])
    problem.add(linear(losses.Student(deviations), (column, 1), target=np.array([1.0, 2.0, 4.0])))
    problem.settle(5, 1e-6)
    assert problem.state[0] == pytest.approx(
        np.average([1, 2, 4], weights=deviations**-2), abs=1e-4
    )
    assert problem.root.covariance()[0, 0] == pytest.approx(1 / np.sum(deviations**-2), rel=1e-3)


def test_the_basis_is_scipys_spline():
    points, at = np.random.default_rng(2).normal(size=12), np.linspace(1, 9.99, 50)
    knots, shares = tracks.basis(at)
    spline = BSpline(np.arange(-2.0, 14.0), points, 3)
    assert np.sum(points[knots] * shares, axis=1) == pytest.approx(spline(at))


def test_students_loss_is_scipys():
    error, loss = np.linspace(-2, 2, 9), losses.Student(0.3, 4.0)
    assert np.ptp(loss.cost(error) + stats.t.logpdf(error, 4, scale=0.3)) < 1e-12
    slope = (loss.cost(error + 1e-6) - loss.cost(error - 1e-6)) / 2e-6
    assert loss.weight(error) * error == pytest.approx(slope, abs=1e-6)


def test_the_empirical_loss_learns_the_core_and_forgives_only_long_ranges():
    generator = np.random.default_rng(3)
    errors = generator.normal(0, 0.05, 20000)
    assert losses.Empirical(errors).weight(np.array([-0.05, 0.05])) == pytest.approx(400, rel=0.15)
    errors[:3000] += generator.exponential(1.0, 3000)
    loss = losses.Empirical(errors)
    short, usual, long = loss.weight(np.array([-0.12, 0.03, 0.5]))
    assert usual == pytest.approx(400, rel=0.3)
    assert short > 250 and long < 5


def test_the_factorisation_is_exact_without_noise():
    generator = np.random.default_rng(4)
    anchors, track = generator.normal(0, 5, (5, 3)), generator.normal(0, 3, (30, 3)) * [1, 1, 0]
    plan = geometry.factorised(np.sum((track[:, None] - anchors) ** 2, axis=2))
    found = np.column_stack([plan, anchors[:, 2]])
    assert geometry.Overlay.between(found, anchors)(found) == pytest.approx(anchors, abs=1e-4)


def test_an_overlay_of_most_leaves_one_stray_point_apart():
    points = np.random.default_rng(5).normal(0, 5, (8, 3))
    moved = points[:, [1, 0, 2]] + [3.0, -2.0, 0.0]
    moved[0, 0] += 20
    apart = np.linalg.norm(geometry.Overlay.of_most(moved, points)(moved) - points, axis=1)
    assert apart == pytest.approx([20] + [0] * 7, abs=1e-9)
