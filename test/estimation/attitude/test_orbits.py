"""A satellite through eclipse, albedo and its own currents, against generated ground truth."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation

from benchmark.generators.imu import draw_kit, simulate_imu
from benchmark.generators.orbits import EPOCH, MISSIONS, Mission, simulate_mission
from empirical_kf import files
from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation import Estimator, Series, Settings, replay
from empirical_kf.estimation.attitude.orbit_frame import eclipses
from empirical_kf.estimation.kernel import COMPILED, reference
from empirical_kf.learning import fit
from empirical_kf.models import Model, builtin
from empirical_kf.models.parameters import RigidBodyModel
from empirical_kf.models.process import rigid_body
from empirical_kf.report import score
from empirical_kf.sensors.sun.albedo import earthlight

for library in ('sgp4', 'erfa', 'ppigrf'):
    pytest.importorskip(library)
slow = pytest.mark.skipif(not COMPILED, reason='too slow without the compiled kernel')


@cache
def orbit(name, duration, phase=0.0, run=0):
    return simulate_mission(MISSIONS[name], 3, run, duration, phase)


def degrees(estimates, recording, start):
    found = score(estimates, recording.truth, start=EPOCH + start).attitude
    return np.degrees(found.rms), found.coverage


def test_eulers_equations_agree_with_scipy():
    inertia = np.array([[1.4, 0.05, -0.02], [0.05, 1.2, 0.03], [-0.02, 0.03, 0.4]])
    dipole, field, place = np.array([0.3, -0.2, 0.1]), np.array([2e-5, 0, -3e-5]), [4e6, 5e6, 2e6]
    rate, wheels = np.array([0.03, -0.05, 0.04]), np.array([0.01, 0.0, -0.02])
    gradient = 3 * 3.986004418e14 / np.linalg.norm(place) ** 5 * np.cross(place, inertia @ place)

    def slope(_, w):
        torque = np.cross(inertia @ w + wheels, w) + gradient + np.cross(dipole, field)
        return np.linalg.solve(inertia, torque)

    model = RigidBodyModel(inertia=tuple(inertia.ravel()), dipole=tuple(dipole))
    outside = rigid_body.external_terms(np.array(place), field)
    gyroscopic = np.linalg.solve(inertia, np.cross(np.eye(3), wheels))
    _, after = rigid_body.runge_kutta(
        rate, rigid_body.coefficients(model), outside, 1.0, gyroscopic
    )
    true = solve_ivp(slope, (0, 1), rate, rtol=1e-12, atol=1e-14).y[:, -1]
    np.testing.assert_allclose(after, true, atol=1e-8)


def test_earthlight_under_the_sun_is_the_view_factor():
    up = np.array([0.0, 0.6, 0.8])
    assert earthlight(6.871e6 * up, up, -up) @ -up == pytest.approx((6.371 / 6.871) ** 2, rel=0.02)
    assert not earthlight(6.871e6 * up, -up, -up).any() and not earthlight(0 * up, up, -up).any()


@slow
def test_no_gyro_is_needed_through_an_eclipse():
    recording = orbit('no gyro', 2400, 40.0)
    ((start, _),) = eclipses(recording, recording.truth.attitude.time) - EPOCH
    assert 600 < start < 1800
    estimates = replay(recording)
    error, coverage = degrees(estimates, recording, start)
    assert error < 1.5 and coverage > 0.9 and estimates.gyro_bias is None
    true = Rotation.from_quat(recording.truth.attitude.values[[-3, -1]])
    rate = (true[0].inv() * true[1]).as_rotvec() / 2
    np.testing.assert_allclose(estimates.angular_rate[-2], rate, atol=5e-4)


@slow
def test_one_vector_leaves_a_circle_until_the_field_has_turned():
    recording = orbit('magnetometer alone', 1200)
    estimates = replay(recording)
    assert np.linalg.eigvalsh(estimates.attitude_covariance[5])[-1] > 1.0
    error, coverage = degrees(estimates, recording, 800)
    assert error < 3 and coverage > 0.9


@slow
def test_a_slew_in_sunlight_is_followed():
    recording = orbit('no gyro, slewing', 800)
    error, coverage = degrees(replay(recording), recording, 60)
    assert error < 6 and coverage > 0.9  # the iron is unknown, and the two vectors near parallel


@slow
def test_a_torquers_pulse_is_left_out():
    recording = orbit('magnetometer alone', 1200)
    field = recording.readings['magnetometer']
    pulses = np.outer((field.time - EPOCH) % 100 >= 90, [8e-6, -12e-6, 5e-6])
    readings = {**recording.readings, 'magnetometer': replace(field, values=field.values + pulses)}
    assert degrees(replay(replace(recording, readings=readings)), recording, 800)[0] < 3


@slow
def test_fit_at_the_nadir_learns_the_coils_and_no_false_iron():
    lesson = orbit('nadir', 900)
    model = files.model_from_text(files.model_to_text(fit([replace(lesson, truth=None)]).model))
    assert np.abs(np.reshape(model.magnetometer.matrix, (3, 3)) - np.eye(3)).max() < 0.06
    assert model.magnetometer.noise[0].spread < 2.5e-7  # the pulses are of microteslas
    error, coverage = degrees(replay(lesson, None, model), lesson, 100)
    assert error < 3 and coverage > 0.8
    without = {name: part for name, part in lesson.readings.items() if name != 'currents'}
    notes = []
    replay(replace(lesson, readings=without), None, model, notify=notes.append)
    assert any('fields of 9 currents, but 0' in note for note in notes)


@slow
def test_a_drones_motor_current_is_learned():
    recording = simulate_imu(draw_kit(2), 0)
    field, coupling = recording.readings['magnetometer'], np.array([6e-7, -3e-7, 9e-7])
    current = 10 + 5 * np.sin(1.3 * field.time[:, None]) * np.cos(0.4 * field.time[:, None])
    readings = {
        **recording.readings,
        'magnetometer': replace(field, values=field.values + current * coupling),
        'currents': Series(field.time, current),
    }
    model = fit([replace(recording, readings=readings, truth=None)]).model
    np.testing.assert_allclose(model.magnetometer.current_fields, coupling, atol=6e-8)


@slow
def test_a_star_tracker_is_read_from_its_table_and_learns_its_noise(tmp_path):
    recording = orbit('star tracker', 200)
    readings = {name: recording.readings[name] for name in ('gyro', 'star_tracker')}
    files.write_track(replace(recording, readings=readings, truth=None), tmp_path / 'track')
    read = files.read_recording(tmp_path / 'track')
    model = fit([read]).model
    assert model.star_tracker.noise[2].spread == pytest.approx(3e-4, rel=0.35)
    error, coverage = degrees(replay(read, None, model), recording, 20)
    assert error < 0.03 and coverage > 0.8


def test_a_body_that_points_at_the_nadir_is_level_in_lvlh():
    recording = orbit('nadir', 60)
    settings = Settings(tle=recording.parameters['tle'], attitude_frame='lvlh')
    batch, live = replay(recording, settings), Estimator(settings)
    assert Rotation.from_quat(batch.quaternion[-1]).magnitude() < 0.3
    for measurement in recording.measurements():
        live.add(measurement)
    np.testing.assert_allclose(live.estimate().quaternion, batch.quaternion[-1], atol=1e-6)
    np.testing.assert_allclose(live.estimate().gyro_bias, batch.gyro_bias[-1], atol=1e-8)


@pytest.mark.parametrize('inertia', [(1.0, 1.0, -1.0), (1.0,) * 6, (1.0, 0.5, 0, 0, 1, 0, 0, 0, 1)])
def test_an_impossible_inertia_is_refused(inertia):
    with pytest.raises(EmpiricalKfError, match='inertia'):
        Settings(inertia=inertia)


@slow
@pytest.mark.parametrize('other', ['gyro', 'wheel_momentum'])
def test_the_kernels_agree_in_orbit(monkeypatch, other):
    mission = Mission('tumbling', ('photodiodes', 'currents', other))
    recording = simulate_mission(mission, 1, 0, 40, 0.0)
    model = Model(
        magnetometer=replace(builtin.ORBIT_MAGNETOMETER, current_fields=(1e-7, 0.0, -2e-7) * 9),
        inertial=replace(builtin.INERTIAL, gyro_drift_deviation=1e-5),
    )
    compiled = replay(recording, None, model)
    monkeypatch.setattr('empirical_kf.estimation.kernel.Kernel', reference.Kernel)
    plain = replay(recording, None, model)
    np.testing.assert_allclose(compiled.quaternion, plain.quaternion, atol=1e-5)
    np.testing.assert_allclose(compiled.attitude_covariance, plain.attitude_covariance, atol=1e-5)
