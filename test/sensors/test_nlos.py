"""The likelihood of a range, against quadrature."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.stats import norm

from empirical_kf.filtering.local import LocalMeasurement, solve_local
from empirical_kf.models import builtin
from empirical_kf.models.kalman_step import OPTIONS
from empirical_kf.models.state import Layout, State
from empirical_kf.noise import NoiseModel
from empirical_kf.sensors.uwb import nlos
from empirical_kf.sensors.uwb.links import LinkMemory


def density(residual, deviation, noise, blocked):
    measurement = LocalMeasurement(
        np.array([residual]),
        lambda points: np.zeros((len(points), 1)),
        np.zeros((0, 1)),
        np.ones((1, 1)),
        [noise],
    )
    result = solve_local(np.array([[deviation**2]]), measurement, OPTIONS)
    state, model = (
        State(Layout((), [LinkMemory])),
        SimpleNamespace(blocked_share=blocked, excess_path=0.4),
    )
    found = nlos.classify(state, [-1], [1.0], model, result, noise, True)
    return np.exp(found.log_density)


@pytest.mark.parametrize(
    ('noise', 'factor'), [(NoiseModel.gaussian(0.1), 1.01), (builtin.RANGES.noise, 2.0)]
)
@pytest.mark.parametrize('deviation', [0.03, 0.1, 0.5])
@pytest.mark.parametrize('residual', [-0.2, 0.0, 0.1, 0.3])
def test_an_los_range_has_the_density_of_its_noise_and_the_belief(
    noise, factor, deviation, residual
):
    scores = np.linspace(-7, 7, 20001)
    terms = norm.pdf(scores) * norm.pdf(residual - noise.evaluate(scores), scale=deviation)
    exact = terms.sum() * (scores[1] - scores[0])
    assert 1 / factor < density(residual, deviation, noise, 0.0) / exact < factor


def test_the_density_of_an_excess_path_sums_to_one():
    angles = np.linspace(-1.56, 1.56, 201)
    values = [density(0.4 * np.tan(angle), 0.1, NoiseModel.gaussian(0.1), 1.0) for angle in angles]
    total = np.sum(values / np.cos(angles) ** 2)
    assert 0.4 * total * (angles[1] - angles[0]) == pytest.approx(1.0, abs=0.02)
