"""Rest, slow turns, long accelerations, a clipped gyro, stuck sensors, and the generated family."""

from dataclasses import replace

import numpy as np
import pytest
from attitude_scenes import changed, degrees, during, errors, imu, only, waving, with_photodiodes
from scipy.spatial.transform import Rotation

from benchmark.generators.imu import draw_kit, simulate_imu, simulate_orbit
from empirical_kf.estimation import Settings, replay
from empirical_kf.estimation.kernel import COMPILED
from empirical_kf.learning import fit
from empirical_kf.models.parameters import Model, RigidBodyModel
from empirical_kf.report import score
from empirical_kf.report.metrics import compare
from empirical_kf.simulation.satellite import simulate_satellite

pytestmark = pytest.mark.skipif(not COMPILED, reason='too slow without the compiled kernel')

TILTED = Rotation.from_euler('xyz', [0.3, -0.2, 1.0])


def turntable(rate, start, end=np.inf, duration=120.0, bias=(0.002, -0.003, 0.005)):
    def motion(time):
        turned = np.clip(time - start, 0, end - start)
        return Rotation.from_rotvec(np.outer(rate * turned, [0, 0, 1])) * TILTED

    return changed(imu(motion, duration, rate=25.0), 'gyro', lambda _, values: values + bias)


def drift(recording, start=10.0):
    """Return how far the heading's error moves, in degrees."""
    heading = compare(replay(recording), recording.truth, start)['heading'].vector[:, 0]
    return np.degrees(np.ptp(np.unwrap(heading)))


@pytest.mark.parametrize('bias', [(0.002, -0.003, 0.005), (0.1, -0.05, 0.08)])
def test_a_bias_is_learned_at_rest_with_no_compass(bias):
    assert drift(only(turntable(0.0, 0.0, bias=bias), 'gyro', 'accelerometer')) < 1.0


@pytest.mark.parametrize('rate', [0.005, 0.02, 0.1])
def test_a_slow_turn_is_not_taken_for_rest(rate):
    assert drift(only(turntable(rate, 20.0), 'gyro', 'accelerometer')) < 3.0
    assert drift(turntable(rate, -1.0), start=20.0) < 3.0


def test_a_turn_that_was_taken_for_rest_is_undone_when_it_stops():
    recording = turntable(0.012, -1.0, 30.0, bias=(0.002, -0.002, 0.001))
    assert drift(only(recording, 'gyro', 'accelerometer'), start=40.0) < 1.5


@pytest.mark.parametrize('seed', range(3))
def test_a_large_bias_is_found_in_motion(seed):
    recording = changed(imu(waving(seed, 0.5), 40.0), 'gyro', lambda _, v: v + [0.1, -0.03, 0.06])
    assert degrees(replay(recording), recording, start=20.0) < 2.0


@pytest.mark.parametrize(('push', 'span'), [(2.0, 8.0), (0.5, 8.0), (4.0, 4.0), (2.0, 20.0)])
def test_the_heading_returns_after_a_long_acceleration(push, span):
    def pushed(time, values):
        return values + during(time, 15, 15 + span) * TILTED.inv().apply([push, 0, 0])

    recording = changed(turntable(0.0, 0.0, duration=100.0), 'accelerometer', pushed)
    found = replay(recording)
    assert span > 10 or degrees(found, recording) < 3.0
    assert degrees(found, recording, start=85.0) < (2.0 if span < 10 else 4.0)


@pytest.mark.parametrize('compass', [True, False])
@pytest.mark.parametrize('peak', [6.0, 12.0])
def test_a_clipped_gyro_is_recovered_from_in_seconds(peak, compass):
    def flick(time):
        phase = np.clip((time - 15) / 0.4, 0, 1)
        angle = peak * 0.2 * (phase - np.sin(2 * np.pi * phase) / (2 * np.pi))
        return TILTED * Rotation.from_rotvec(np.outer(angle, [1.0, 0.3, 0.2]))

    recording, said = imu(flick, 30.0, rate=100.0), []
    recording = changed(recording, 'gyro', lambda _, values: np.clip(values, -4.363, 4.363))
    recording = recording if compass else only(recording, 'gyro', 'accelerometer')
    found = compare(replay(recording, notify=said.append), recording.truth, 21.0)
    tilt = np.sqrt(np.abs(found['attitude'].size ** 2 - found['heading'].size ** 2))
    assert np.degrees(found['attitude'].size if compass else tilt).max() < 1.5
    assert any('clipped at 250°/s' in text for text in said)


def held(recording, sensor, start, end):
    def hold(time, values):
        return np.where(during(time, start, end), values[np.searchsorted(time, start)], values)

    return changed(recording, sensor, hold)


@pytest.mark.parametrize('sensor', ['sun', 'magnetometer', 'photodiodes'])
def test_a_satellite_skips_a_stuck_sensor(sensor):
    recording, said = simulate_satellite(2, 200.0, rate=2.0, gyro=True, eclipse=(0, 0)), []
    normals = np.vstack([np.eye(3), -np.eye(3)])
    if sensor == 'photodiodes':
        recording = with_photodiodes(recording, normals)
    settings = Settings(photodiode_normals=tuple(normals.ravel()))
    found = replay(held(recording, sensor, 60, 150), settings, notify=said.append)
    assert np.degrees(errors(found, recording, 20.0).size.max()) < 4.0
    assert any('repeat one value' in text for text in said)


@pytest.mark.parametrize('sensor', ['magnetometer', 'accelerometer'])
def test_a_body_in_the_hand_skips_a_stuck_sensor(sensor):
    recording = imu(waving(1, 0.5), 50.0)
    assert degrees(replay(held(recording, sensor, 20, 40)), recording) < 2.5


@pytest.mark.parametrize('kit', [0, 3])
@pytest.mark.parametrize(
    'body',
    [
        pytest.param(RigidBodyModel(torque_noise=1e-3), id='random rate'),
        pytest.param(
            None,
            id='dynamics',
            marks=pytest.mark.xfail(strict=True, reason='the dynamics are not used beside a gyro'),
        ),
    ],
)
def test_a_gyro_does_a_satellite_no_harm(kit, body):
    recording = simulate_orbit(kit, kit, 200.0)
    without = only(recording, *(recording.readings.keys() - {'gyro'}))
    found = errors(replay(recording), recording).statistics()
    assert np.degrees(found.rms) < 1.15 * degrees(
        replay(without, None, Model(rigid_body=body)), without
    )
    assert found.coverage > 0.85


@pytest.mark.xfail(strict=True, reason='with no gyro, early noise is taken for iron')
def test_a_satellite_with_no_gyro_settles_within_seconds():
    recording = simulate_satellite(1, 10.0, eclipse=(2.0, 2.0))
    assert np.degrees(score(replay(recording), recording.truth, start=4).attitude.rms) < 3


@pytest.mark.thorough
def test_generated_imus_beat_vqf_with_an_honest_covariance():
    pytest.importorskip('vqf')
    from benchmark.attitude import ground, judge

    found = np.array([judge(case, 1, False) for case in ground(range(200, 212))])
    assert np.exp(np.log(found[:, 1, 0] / found[:, 0, 0]).mean()) < 0.75
    assert found[:, 1, 1].mean() > 0.85


@pytest.mark.thorough
def test_a_fit_with_no_truth_takes_no_uneven_field_for_iron():
    kit = draw_kit(1)
    calibrated = replace(kit.magnetometer, matrix=np.eye(3), offset=np.zeros(3))
    kit = replace(kit, magnetometer=calibrated, uneven=2.5e-6, magnets='none')
    result = fit([replace(simulate_imu(kit, 0, 60.0), truth=None)])
    assert np.reshape(result.model.magnetometer.matrix, (3, 3)) == pytest.approx(
        np.eye(3), abs=0.02
    )
    assert np.abs(result.model.magnetometer.offset).max() < 1.5e-6
    inertial = result.model.inertial
    assert inertial.gyro_noise == pytest.approx(kit.gyro.noise**2 / kit.gyro.rate, rel=1.0)
    assert inertial.gyro_offset == pytest.approx(kit.gyro.offset, abs=inertial.gyro_bias_deviation)
    assert any('with the built-in one' in text for text in result.choices)


def test_a_fit_takes_no_large_bias_for_a_turned_magnetometer():
    recording = turntable(0.0, 0.0, duration=30.0, bias=(0.1, 0.02, -0.03))
    model = fit([replace(recording, truth=None)]).model
    assert np.reshape(model.magnetometer.matrix, (3, 3)) == pytest.approx(np.eye(3))
    assert model.inertial.gyro_offset == pytest.approx((0.1, 0.02, -0.03), abs=0.002)
