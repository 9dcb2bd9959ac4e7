"""Mistakes in the set-up are named with a remedy that works, and the covariance admits them."""

import re
from dataclasses import replace

import numpy as np
import pytest
from attitude_scenes import FIELD, changed, degrees, errors, imu, only, waving
from scipy.spatial.transform import Rotation

from benchmark.generators.imu import draw_kit, simulate_imu
from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation import Estimator, Settings, replay
from empirical_kf.estimation.kernel import COMPILED
from empirical_kf.learning import fit
from empirical_kf.models import rotation
from empirical_kf.simulation.satellite import simulate_satellite

pytestmark = pytest.mark.skipif(not COMPILED, reason='too slow without the compiled kernel')


def scene(seed=0, size=0.4, duration=20.0):
    return imu(waving(seed, size), duration, seed)


def scaled(recording, sensor, factor):
    return changed(recording, sensor, lambda _, values: values * factor)


def warnings(recording, settings=None):
    said = []
    found = replay(recording, settings, notify=said.append)
    return found, ' '.join(t for t in said if 'built-in' not in t and 'north (the y' not in t)


@pytest.mark.parametrize('compass', [True, False])
@pytest.mark.parametrize(('seed', 'size'), [(0, 0.1), (1, 0.4), (2, 1.5)])
def test_a_gyro_in_degrees(seed, size, compass):
    clean = scene(seed, size)
    clean = clean if compass else only(clean, 'gyro', 'accelerometer')
    recording = scaled(clean, 'gyro', 180 / np.pi)
    assert 'gyro_scale:=0.0174533' in warnings(recording.between(0, 6))[1]
    assert errors(replay(recording), recording, 6.0).statistics().coverage > 0.95
    found, said = warnings(recording, Settings(gyro_scale=np.pi / 180))
    assert not said
    assert found.quaternion == pytest.approx(replay(clean).quaternion, abs=1e-6)


@pytest.mark.parametrize('factor', [-1.0, 2.0, 0.25])
def test_a_gyro_with_another_scale(factor):
    said = warnings(scaled(scene(), 'gyro', factor))[1]
    named = float(re.search(r'gyro_scale:=(-?[\d.]+)', said)[1])
    assert named == pytest.approx(1 / factor, rel=0.15)


@pytest.mark.parametrize(('unit', 'name'), [(9.80665, '`ax [g]`'), (0.00980665, '`ax [mg]`')])
def test_an_accelerometer_in_another_unit(unit, name):
    recording = scaled(scene(), 'accelerometer', 1 / unit)
    found, said = warnings(recording)
    assert f'accelerometer_scale:={unit:g}' in said
    if unit > 1:  # thousands are implausible, and never reach the filter
        assert name in said
        assert errors(found, recording).statistics().coverage > 0.95
    assert degrees(replay(recording, Settings(accelerometer_scale=unit)), recording) < 1.5


@pytest.mark.parametrize('shaking', [0.0, 1.0, 4.0])
def test_an_accelerometer_with_no_gravity(shaking):
    def moving(time, values):
        return shaking * np.sin(np.outer(time, [3.0, 5.0, 7.0])) + 0.003 * values

    recording = changed(scene(), 'accelerometer', moving)
    found, said = warnings(recording)
    assert 'give the raw readings' in said
    assert errors(found, recording).statistics().coverage > 0.95


def test_a_reversed_accelerometer_shows_in_the_dip():
    recording, said = scaled(scene(), 'accelerometer', -1.0), []
    replay(recording, notify=said.append)
    assert any('upward' in text and 'accelerometer_scale:=-1' in text for text in said)
    found, text = warnings(recording, Settings(field_reference=tuple(FIELD)))
    assert 'accelerometer_scale:=-1' in text
    assert errors(found, recording).statistics().coverage > 0.95
    assert degrees(replay(recording, Settings(accelerometer_scale=-1)), recording) < 1.5


@pytest.mark.parametrize('sign', [1, -1])
@pytest.mark.parametrize('laid', range(1, 24, 6))
def test_a_magnetometer_with_other_axes(laid, sign):
    axes = rotation.QUARTER_TURNS[laid]
    recording = changed(scene(laid, 0.7), 'magnetometer', lambda _, values: sign * values @ axes)
    estimator = Estimator()
    for reading in recording.between(0, 10).measurements():
        estimator.add(reading)
    (problem,) = estimator.problems()
    assert 'it is turned' in problem and 'is mirrored' in problem
    angles = re.search(r'magnetometer_rotation:=\[(.*?)\]', problem)[1].split(',')
    assert Rotation.from_euler('xyz', np.array(angles, float)).as_matrix() == pytest.approx(
        axes, abs=0.01
    )
    assert f'° {"down" if sign > 0 else "up"}ward' in problem
    assert estimator.estimate().pose_covariance[5, 5] > 3


@pytest.mark.thorough
def test_a_fit_names_both_readings_of_a_mirrored_magnetometer():
    mirrored = scaled(scene(0, 1.0), 'magnetometer', np.array([-1, 1, 1]))
    (warning,) = fit([replace(mirrored, truth=None)]).warnings
    assert 'it is turned' in warning and 'is mirrored' in warning


def test_a_sun_sensor_with_other_axes():
    satellite = simulate_satellite(1, 40.0, spin=0.4, gyro=True, eclipse=(0, 0))
    assert 'sun_rotation:=' in warnings(scaled(satellite, 'sun', np.array([1, -1, -1])))[1]


@pytest.mark.parametrize('iron', [(60, -50, 120), (15, 10, -12), (-300, 40, 0)])
def test_hard_iron_is_named_and_taken_off(iron):
    recording = changed(scene(3, 0.8, 30.0), 'magnetometer', lambda _, v: v + 1e-6 * np.array(iron))
    assert 'uncalibrated' in warnings(recording.between(0, 6))[1]
    found = replay(recording)
    assert degrees(found, recording, start=15.0) < 2.0
    assert errors(found, recording).statistics().coverage > 0.9


def test_a_scale_set_while_running_clears_the_problem():
    recording, estimator = scaled(scene(), 'gyro', 180 / np.pi), Estimator()
    for part, settings in ((0, Settings()), (8, Settings(gyro_scale=np.pi / 180))):
        estimator.configure(settings=settings)
        for reading in recording.between(part, part + 8).measurements():
            estimator.add(reading)
        assert any('degrees' in text for text in estimator.problems()) == (part == 0)
    assert np.trace(estimator.estimate().pose_covariance) < 0.2**2


@pytest.mark.parametrize('name', ['gyro_scale', 'accelerometer_scale'])
def test_a_scale_of_zero_is_refused(name):
    with pytest.raises(EmpiricalKfError, match=name):
        Settings(**{name: 0.0})


@pytest.mark.parametrize('seed', range(6))
def test_a_clean_recording_draws_no_warning(seed):
    kit = draw_kit(seed)
    kit = replace(kit, magnets='none', gyro=replace(kit.gyro, limit=np.inf))
    assert warnings(simulate_imu(kit, seed, 40.0))[1] == ''


@pytest.mark.parametrize(('lasting', 'after'), [(8.0, 12.0), (np.inf, 60.0)])
def test_a_start_in_another_field_than_the_given_one(lasting, after):
    recording = scene(duration=after + 10)
    to_body = Rotation.from_quat(recording.truth.attitude.values).inv()
    other = to_body.apply([25e-6 * np.isfinite(lasting), 10e-6, 25e-6])
    recording = changed(recording, 'magnetometer', lambda t, v: v + (t < lasting)[:, None] * other)
    found, said = warnings(recording, Settings(field_reference=tuple(FIELD)))
    assert 'unlike its reference' in said
    assert degrees(found, recording, start=after) < 2.5
    assert errors(found, recording).statistics().coverage > 0.9
    assert found.attitude_covariance[-1, 2, 2] < 0.3**2
