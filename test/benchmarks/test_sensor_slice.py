"""A quick slice of the sensor benchmark: one vehicle of each kind, with an IMU and wheels."""

from functools import cache

import pytest

from benchmark.generators.vehicles import KINDS
from benchmark.sensor_cases import vehicle_keys
from benchmark.sensors import MAX_RATIO, case_rows
from benchmark.uwb_tables import MIN_COVERAGE, geometric_mean
from empirical_kf.estimation import kernel

pytestmark = pytest.mark.skipif(not kernel.COMPILED, reason='slow without the Cython kernel')


@cache
def rows_of(kind):
    return case_rows(vehicle_keys(12, develop=True, kinds=[kind])[0], without='vio')


@pytest.mark.thorough
@pytest.mark.parametrize('kind', KINDS)
def test_no_sensor_does_harm(kind):
    assert {row.sensors: row.ratio for row in rows_of(kind) if row.ratio > MAX_RATIO} == {}


@pytest.mark.parametrize('kind', KINDS)
def test_no_sensor_makes_the_position_overconfident(kind):
    coverages = {row.sensors: row.result.coverage for row in rows_of(kind)}
    assert min(coverages.values()) >= MIN_COVERAGE, coverages


def test_an_imu_and_wheels_earn_their_place():
    assert geometric_mean(row.ratio for kind in KINDS for row in rows_of(kind)) < 0.92


@pytest.mark.parametrize('kind', KINDS)
def test_faulty_wheels_are_named_and_sound_sensors_are_not(kind):
    faulty = kind.startswith('wheels') or kind == 'carried'
    for row in rows_of(kind):
        said = ' '.join(row.result.warnings)
        assert ('the odometry disagree' in said) == (faulty and 'wheels' in row.sensors), said
        assert 'accelerometer' not in said and 'gyro' not in said
