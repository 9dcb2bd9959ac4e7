"""The attitude filter on simulated motion, with the built-in models unless one is given."""

from dataclasses import replace

import numpy as np
import pytest
from attitude_scenes import (
    FIELD,
    changed,
    degrees,
    during,
    errors,
    imu,
    only,
    waving,
    with_photodiodes,
)
from scipy.spatial.transform import Rotation

from empirical_kf.estimation import Estimator, Series, Settings, replay
from empirical_kf.estimation.kernel import COMPILED
from empirical_kf.models import InertialModel, Model, VectorModel
from empirical_kf.noise import NoiseModel
from empirical_kf.simulation import simulate_uwb
from empirical_kf.simulation.satellite import simulate_satellite, tumble

pytestmark = pytest.mark.skipif(not COMPILED, reason='too slow without the compiled kernel')

LAB = Settings(field_reference=tuple(FIELD))
CUBE = np.vstack([np.eye(3), -np.eye(3)])


@pytest.fixture(scope='module')
def scene():
    return imu(waving(), 60.0)


def fixed(attitude):
    return lambda time: Rotation.from_quat(np.tile(attitude.as_quat(), (len(time), 1)))


@pytest.mark.parametrize(
    'angles', [(0, 0, 0), (180, 0, 0), (0, 90, 0), (0, -90, 0), (0, 0, 180), (140, -60, -100)]
)
def test_it_starts_from_any_attitude(angles):
    recording = imu(fixed(Rotation.from_euler('xyz', angles, degrees=True)), 4.0)
    assert degrees(replay(recording, LAB), recording, start=1.0) < 1.0


def test_it_passes_through_90_degrees_of_pitch():
    recording = imu(lambda time: Rotation.from_rotvec(np.outer(time, [0, 0.8, 0])), 20.0)
    assert np.degrees(errors(replay(recording, LAB), recording).size.max()) < 1.5


def test_with_no_reference_the_field_is_north(scene):
    said = []
    assert degrees(replay(scene, notify=said.append), scene) < 2.0
    assert any('magnetic north' in text for text in said)


@pytest.mark.parametrize('angles', [(np.pi, 0, 0), (np.pi, 0, np.pi / 2), (0.3, -1.0, 2.0)])
def test_a_mounting_changes_nothing(scene, angles):
    to_sensor, mounted = Rotation.from_euler('xyz', angles).inv(), scene
    for sensor in scene.readings:
        mounted = changed(mounted, sensor, lambda _, values: to_sensor.apply(values))
    settings = replace(LAB, imu_rotation=angles, magnetometer_rotation=angles)
    plain, turned = (
        Rotation.from_quat(replay(*run).quaternion) for run in ((scene, LAB), (mounted, settings))
    )
    assert np.degrees((plain.inv() * turned).magnitude()[250:].max()) < 0.3


def test_a_slow_and_late_magnetometer():
    recording = imu(waving(1), field_rate=7.0, delay=0.06)
    told = degrees(replay(recording, replace(LAB, magnetometer_delay=0.06)), recording)
    assert told < 1.0
    assert told < degrees(replay(recording, LAB), recording) / 2


def test_the_gyro_bias_is_found(scene):
    biased = changed(scene, 'gyro', lambda _, values: values + [0.02, -0.015, 0.01])
    estimator = Estimator(LAB)
    for reading in biased.between(0, 30).measurements():
        estimator.add(reading)
    estimate = estimator.estimate()
    clean = scene.readings['gyro'].values[round(estimate.time * 50)]
    assert np.abs(estimate.angular_rate - clean).max() < 0.002


@pytest.mark.parametrize(
    ('push', 'limit'),
    [
        (lambda t: 8 * np.sin(np.outer(t, [5.0, 7.0, 9.0])), 2.0),  # shaken from the start
        (lambda t: during(t, 20, 25) * [2.0, 0, 0], 3.5),  # driven off at 10 m/s
    ],
)
def test_gravity_holds_up_while_the_body_accelerates(scene, push, limit):
    to_body = Rotation.from_quat(scene.truth.attitude.values).inv()
    pushed = changed(scene, 'accelerometer', lambda t, values: values + to_body.apply(push(t)))
    assert degrees(replay(pushed, LAB), scene) < limit


def test_tilt_without_a_magnetometer(scene):
    found = replay(only(scene, 'gyro', 'accelerometer')).select(slice(250, None))
    true = Rotation.from_quat(scene.truth.attitude.values[-len(found.time) :])
    up = (Rotation.from_quat(found.quaternion) * true.inv()).apply([0, 0, 1])
    assert np.degrees(np.arccos(up[:, 2].min())) < 1.0
    assert found.attitude_covariance[:, 2, 2].min() > 1.0


@pytest.mark.parametrize('attached', [False, True])
def test_a_magnet_does_not_turn_the_heading(scene, attached):
    to_body = Rotation.from_quat(scene.truth.attitude.values).inv()
    magnet = np.array([25e-6, 10e-6, -20e-6])
    seen = magnet if attached else to_body.apply(magnet)
    disturbed = changed(scene, 'magnetometer', lambda t, values: values + during(t, 20, 45) * seen)
    found = errors(replay(disturbed, LAB), scene).statistics()
    assert np.degrees(found.rms) < 1.5
    assert found.coverage > 0.9


@pytest.mark.parametrize('turn', [(0, 0, 1.5), (1.5, 0, 0), (0.25, 0, 0), (0, 3.0, 0)])
def test_it_recovers_from_a_turn_that_the_gyro_missed(turn):
    smooth = waving(2, 0.5)
    recording = imu(lambda t: Rotation.from_rotvec(during(t, 15.01, 99) * turn) * smooth(t), 70.0)
    assert degrees(replay(recording, LAB), recording, start=55.0) < 2.0


def test_a_start_beside_a_magnet_is_put_right():
    recording, said = imu(waving(3), 80.0), []
    to_body = Rotation.from_quat(recording.truth.attitude.values).inv()
    magnet = to_body.apply([30e-6, 0.0, 20e-6])
    recording = changed(recording, 'magnetometer', lambda t, v: v + during(t, 0, 5) * magnet)
    assert degrees(replay(recording, notify=said.append), recording, start=65.0) < 2.0
    assert any('taken anew' in text for text in said)


def test_another_place_is_reported(scene):
    said = []
    replay(scene, Settings(field_reference=(0.0, 30e-6, -25e-6)), notify=said.append)
    assert any('unlike its reference' in text for text in said)


@pytest.mark.parametrize('gyro', [False, True])
@pytest.mark.parametrize('seed', range(3))
def test_a_tumbling_satellite(seed, gyro):
    recording = simulate_satellite(seed, 60.0, gyro=gyro, eclipse=(0, 0))
    assert degrees(replay(recording), recording) < 1.5


@pytest.mark.parametrize('gyro', [False, True])
def test_eclipse_grows_the_covariance_about_the_field(gyro):
    recording = simulate_satellite(1, 200.0, gyro=gyro, eclipse=(0.1, 0.8))
    found = replay(recording)
    lit, dark, again = np.searchsorted(found.time, [19.0, 159.0, 170.0])
    variances, axes = np.linalg.eigh(found.attitude_covariance[dark])
    field = recording.readings['field_reference'].values[1590]
    assert abs(axes[:, 2] @ field) > 0.95 * np.linalg.norm(field)
    for row in (lit, again):
        assert variances[2] > 2 * np.linalg.eigvalsh(found.attitude_covariance[row])[2]
    assert errors(found, recording).statistics().coverage > 0.9
    assert degrees(found, recording, start=170.0) < 1.5


@pytest.mark.parametrize('normals', [CUBE, CUBE[3:]], ids=['six', 'three'])
@pytest.mark.parametrize('seed', range(4))
def test_photodiodes(seed, normals):
    satellite = simulate_satellite(seed, 120.0, spin=0.3, gyro=True, eclipse=(0, 0))
    recording = with_photodiodes(satellite, normals, 500.0)
    settings = Settings(photodiode_normals=tuple(normals.ravel()), photodiode_full_scale=500.0)
    assert degrees(replay(recording, settings), recording, start=60.0) < 2.0


def test_dark_photodiodes_choose_between_the_two_attitudes_that_a_lit_one_leaves():
    settings, found = Settings(photodiode_normals=tuple(CUBE[3:].ravel())), []
    for seed in range(40):
        satellite = simulate_satellite(seed, 20.0, rate=2.0, spin=0.04, gyro=True, eclipse=(0, 0))
        recording = with_photodiodes(satellite, CUBE[3:])
        if np.count_nonzero(recording.readings['photodiodes'].values[0] > 0.2) == 1:
            found.append(degrees(replay(recording, settings), recording))
    assert len(found) > 10
    assert np.mean(np.array(found) < 20.0) > 0.8, found


def test_a_sun_sensor_at_its_own_rate_and_angle():
    recording, angles = simulate_satellite(4, 60.0, eclipse=(0, 0)), (0.5, 1.0, -2.0)
    sun = recording.readings['sun'].select(slice(None, None, 7))
    turned = Rotation.from_euler('xyz', angles).inv().apply(sun.values)
    readings = {**recording.readings, 'sun': Series(sun.time + 0.25, turned)}
    found = replay(
        replace(recording, readings=readings), Settings(sun_rotation=angles, sun_delay=0.25)
    )
    assert degrees(found, recording) < 2.5


def test_the_covariance_is_consistent_when_the_model_is_right():
    def white(deviation):
        return VectorModel(noise=(NoiseModel.gaussian(deviation),) * 3)

    inertial = InertialModel(
        gyro_noise=3e-4**2,
        gyro_scale_noise=0.0,
        gyro_bias_deviation=0.005,
        gyro_bias_noise=0.0,
        alignment_deviation=0.0,
        timing_deviation=0.0,
    )
    model, squares = Model(magnetometer=white(3e-7), sun=white(0.01), inertial=inertial), []
    for seed in range(30):
        recording = simulate_satellite(seed, 30.0, gyro=True)
        to_body = Rotation.from_quat(recording.truth.attitude.values).inv()
        field = to_body.apply(recording.readings['field_reference'].values)
        field += np.random.default_rng([1, seed]).normal(0, 3e-7, field.shape)
        found = replay(changed(recording, 'magnetometer', lambda *_, f=field: f), model=model)
        squares.append(7.815 * np.mean(errors(found, recording).excess ** 2))
    assert np.mean(squares) == pytest.approx(3.0, rel=0.2)


def test_the_simulated_tumble_keeps_its_angular_momentum():
    quaternion, rate = tumble(np.arange(200.0), 0.5, np.random.default_rng(0))
    momentum = Rotation.from_quat(quaternion).apply(rate * [0.040, 0.036, 0.030])
    assert np.abs(momentum - momentum[0]).max() < 1e-8
    assert np.ptp(rate, axis=0).max() > 0.05


def test_a_drift_in_eclipse_is_caught():
    recording = simulate_satellite(3, 200.0, gyro=True, eclipse=(0.2, 1.0))
    drifting = changed(recording, 'gyro', lambda t, values: values + 0.03 * during(t, 60, 200))
    white = VectorModel(noise=(NoiseModel.student(2e-7, 3),) * 3)
    found = replay(drifting, model=Model(magnetometer=white))
    true = Rotation.from_quat(recording.truth.attitude.values[-1])
    field = recording.readings['field_reference'].values[-1]
    seen = (Rotation.from_quat(found.quaternion[-1]) * true.inv()).apply(field)
    assert np.degrees(np.linalg.norm(seen - field) / np.linalg.norm(field)) < 2.0


@pytest.mark.parametrize('seed', [0, 1])
def test_the_built_in_model_holds_on_a_driving_robot(seed):
    recording = replace(simulate_uwb(seed, 120, imu=True), ranges=None)
    found = errors(replay(recording), recording).statistics()
    assert np.degrees(found.rms) < 2
    assert found.coverage > 0.85
