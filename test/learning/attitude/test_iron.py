import numpy as np
import pytest

from empirical_kf.errors import EmpiricalKfError
from empirical_kf.learning.attitude.iron import fit_iron

OFFSET = np.array([110e-6, -30e-6, 20e-6])
SOFT = np.array([[1.1, 0.05, 0.0], [0.05, 1.0, -0.02], [0.0, -0.02, 0.9]])


def directions(low=-1.0, high=1.0, count=3000):
    generator = np.random.default_rng(0)
    height, angle = generator.uniform(low, high, count), generator.uniform(0, 2 * np.pi, count)
    radius = np.sqrt(1 - height**2)
    return np.column_stack([radius * np.cos(angle), radius * np.sin(angle), height])


def read(field):
    return field @ SOFT + OFFSET + np.random.default_rng(1).normal(0, 0.5e-6, field.shape)


def check(iron, gain):
    assert iron.offset == pytest.approx(OFFSET, abs=0.4e-6)
    assert iron.matrix @ SOFT == pytest.approx(gain * np.eye(3), abs=0.01)


@pytest.mark.parametrize('low', [-1.0, -0.1], ids=['sphere', 'hemisphere'])
def test_a_constant_field(low):
    check(fit_iron(read(45e-6 * directions(low))), np.cbrt(np.linalg.det(SOFT)))


def test_a_field_that_varies_along_an_orbit():
    magnitude = np.linspace(20e-6, 50e-6, 3000)
    check(fit_iron(read(magnitude[:, None] * directions()), magnitude), 1.0)


def test_outliers_and_a_long_rest():
    field = 45e-6 * directions()
    readings = read(np.vstack([field, np.tile(field[0], (30_000, 1))]))
    readings[:750] += np.random.default_rng(2).normal(10e-6, 20e-6, (750, 3))
    readings[750] = 5e-3
    check(fit_iron(readings), np.cbrt(np.linalg.det(SOFT)))


@pytest.mark.parametrize(
    ('readings', 'reason'),
    [
        (read(45e-6 * directions(-0.72, -0.68)), 'too few directions'),  # a robot on a floor
        (read(45e-6 * directions(0.0, 0.0)), 'too few directions'),
        (read(45e-6 * directions(0.8)), 'too few directions'),
        (read(45e-6 * directions(1.0)), 'too few directions'),  # at rest
        (np.tile(OFFSET, (100, 1)), 'do not change'),
        (read(45e-6 * directions(count=20)), 'too few, where 50'),
    ],
)
def test_it_declines_with_a_reason(readings, reason):
    with pytest.raises(EmpiricalKfError, match=reason):
        fit_iron(readings)
