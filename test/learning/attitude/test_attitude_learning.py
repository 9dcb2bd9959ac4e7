"""Learning recovers what was put into simulated recordings."""

from dataclasses import replace

import numpy as np
import pytest
from attitude_scenes import FIELD, changed, degrees, errors, imu, only, waving, with_photodiodes
from scipy.spatial.transform import Rotation

from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation import Series, Settings, Truth, replay
from empirical_kf.estimation.kernel import COMPILED
from empirical_kf.learning import fit
from empirical_kf.learning.attitude.fallback import guard
from empirical_kf.learning.attitude.track import Findings, Track
from empirical_kf.learning.attitude.tuning import Trial
from empirical_kf.models import Model, builtin
from empirical_kf.simulation.satellite import simulate_satellite

pytestmark = pytest.mark.skipif(not COMPILED, reason='too slow without the compiled kernel')

OFFSET = np.array([30e-6, -12e-6, 8e-6])
SOFT = np.array([[1.1, 0.04, 0.0], [0.04, 0.95, -0.03], [0.0, -0.03, 1.0]])
GYRO = np.array([[1.01, 0.005, 0.0], [0.0, 0.99, 0.0], [-0.008, 0.0, 1.0]])


def clean(seed, **options):
    return imu(waving(seed), 30.0, seed, name=f'clean {seed}', **options)


def ironed(seed):
    return changed(clean(seed, delay=0.03), 'magnetometer', lambda _, v: v @ SOFT + OFFSET)


def says(texts, words):
    return any(words in text for text in texts)


def shape(matrix):
    matrix = np.reshape(matrix, (3, 3))
    return matrix / np.cbrt(np.linalg.det(matrix))


@pytest.mark.thorough
def test_with_truth():
    def spoil(seed):
        return changed(ironed(seed), 'gyro', lambda _, values: values @ GYRO.T + 0.01)

    shares = []
    result = fit([spoil(0)], progress=shares.append)
    field, other = result.model.magnetometer, spoil(1)
    assert field.offset == pytest.approx(OFFSET, abs=0.1e-6)
    assert shape(field.matrix) @ shape(SOFT) == pytest.approx(np.eye(3), abs=0.003)
    assert field.delay == pytest.approx(0.03, abs=0.001)
    assert field.reference / np.linalg.norm(field.reference) == pytest.approx(
        FIELD / np.linalg.norm(FIELD), abs=0.003
    )
    assert [axis.spread for axis in field.noise] == pytest.approx([0.4e-6] * 3, rel=0.2)
    gyro_matrix = np.reshape(result.model.inertial.gyro_matrix, (3, 3))
    assert gyro_matrix @ GYRO == pytest.approx(np.eye(3), abs=0.001)
    assert degrees(replay(other, model=result.model), other) < 0.4
    assert [part.sensor for part in result.residuals] == [f'magnetometer {a}' for a in 'xyz']
    assert not result.warnings
    assert shares == sorted(shares) and shares[-1] == 1.0


def test_without_truth():
    result = fit([replace(ironed(0), truth=None)])
    field, other = result.model.magnetometer, ironed(1)
    assert field.offset == pytest.approx(OFFSET, abs=0.3e-6)
    assert shape(field.matrix) @ shape(SOFT) == pytest.approx(np.eye(3), abs=0.01)
    assert field.delay == pytest.approx(0.03, abs=0.003)
    assert [axis.spread for axis in field.noise] == pytest.approx([0.4e-6] * 3, rel=0.3)
    assert degrees(replay(other, model=result.model), other) < 2.0


@pytest.mark.thorough
@pytest.mark.parametrize('truth', [True, False])
def test_an_offset_in_one_recording_does_not_spoil_another(truth):
    magnet = changed(clean(1), 'magnetometer', lambda _, values: values + OFFSET)
    recordings = [magnet, clean(0)]
    result = fit(recordings if truth else [replace(one, truth=None) for one in recordings])
    assert np.abs(result.model.magnetometer.offset).max() < 0.3e-6
    assert result.model.magnetometer.noise[0].spread < 0.5e-6
    assert says(result.warnings, 'another offset in clean 1')


@pytest.mark.thorough
@pytest.mark.parametrize('truth', [True, False])
def test_a_robot_that_only_yaws_learns_no_false_iron(truth):
    recording = imu(lambda t: Rotation.from_rotvec(np.outer(3 * np.sin(t / 2), [0, 0, 1])), 30.0)
    result = fit([recording if truth else replace(recording, truth=None)])
    assert np.abs(result.model.magnetometer.offset).max() < 0.5e-6
    assert truth or says(result.warnings, 'too few directions')


@pytest.mark.thorough
@pytest.mark.parametrize('truth', [True, False])
def test_a_forgotten_mounting_is_named(truth):
    recording = changed(clean(0), 'magnetometer', lambda _, v: v[:, [1, 0, 2]] * [1, 1, -1])
    result = fit([recording if truth else replace(recording, truth=None)])
    (warning,) = result.warnings
    angles = warning.split('magnetometer_rotation:=[')[1].split(']')[0].split(',')
    named = Rotation.from_euler('xyz', list(map(float, angles))).as_matrix()
    assert named == pytest.approx(np.array([[0, 1, 0], [1, 0, 0], [0, 0, -1]]), abs=0.02)


def test_a_given_mounting_and_delay_are_honoured():
    recording = clean(0, delay=0.03)
    for sensor in recording.readings:
        recording = changed(recording, sensor, lambda _, values: values * [1, -1, -1])
    flipped = (np.pi, 0.0, 0.0)
    settings = Settings(
        imu_rotation=flipped, magnetometer_rotation=flipped, magnetometer_delay=0.03
    )
    result = fit([recording], settings)
    assert not result.warnings
    assert result.model.magnetometer.delay == 0.03
    assert degrees(replay(recording, settings, result.model), recording) < 0.4


def test_a_truth_on_another_clock():
    recording = clean(0)
    true = recording.truth.attitude
    result = fit([replace(recording, truth=Truth(attitude=Series(true.time + 1.5, true.values)))])
    assert says(result.warnings, "truth's clock is 1.50 s ahead")
    assert abs(result.model.magnetometer.delay) < 0.02


def test_unix_times_change_nothing():
    recording = clean(0, delay=0.03)
    readings = {name: Series(s.time + 1.7e9, s.values) for name, s in recording.readings.items()}
    true = Series(recording.truth.attitude.time + 1.7e9, recording.truth.attitude.values)
    model = fit([replace(recording, readings=readings, truth=Truth(attitude=true))]).model
    assert model.magnetometer.delay == pytest.approx(0.03, abs=0.001)


def test_an_inverted_truth_is_not_believed():
    recording = clean(0)
    true = recording.truth.attitude
    inverted = Truth(attitude=Series(true.time, true.values * [-1, -1, -1, 1]))
    result = fit([replace(recording, truth=inverted)])
    assert says(result.warnings, 'turn the body into the world')
    assert degrees(replay(recording, model=result.model), recording) < 2.0


@pytest.mark.thorough
@pytest.mark.parametrize(
    ('sensor', 'factor', 'words'),
    [
        ('magnetometer', 1e6, 'magnetometer_scale'),
        ('gyro', 180 / np.pi, 'degrees a second'),
        ('accelerometer', 1 / 9.81, 'm/s²'),
    ],
)
def test_a_wrong_unit_is_named(sensor, factor, words):
    recording = changed(imu(waving(0, 0.4), 15.0), sensor, lambda _, values: factor * values)
    assert says(fit([recording]).warnings, words)


@pytest.mark.thorough
@pytest.mark.parametrize('truth', [True, False])
@pytest.mark.parametrize('fault', ['stuck', 'holes', 'rest', 'alone', 'brief'])
def test_poor_recordings_still_give_a_model(fault, truth):
    recording = imu(waving(0, 0.0 if fault == 'rest' else 1.0), 1.2 if fault == 'brief' else 8.0)
    if fault == 'stuck':
        recording = changed(recording, 'magnetometer', lambda _, values: 0 * values + FIELD)
    if fault == 'holes':
        for sensor in recording.readings:
            recording = changed(
                recording, sensor, lambda t, v: np.where(t[:, None] % 1 < 0.5, np.nan, v)
            )
    if fault == 'alone':
        recording = only(recording, 'magnetometer')
    model = fit([recording if truth else replace(recording, truth=None)]).model
    assert np.isfinite(replay(clean(1), model=model).quaternion).all()


def test_too_few_readings_are_refused():
    with pytest.raises(EmpiricalKfError, match='at least 50 usable readings'):
        fit([imu(waving(), 0.5)])


@pytest.mark.thorough
def test_persistence_is_learned_and_lowers_the_error():
    def wandering(seed):
        recording = imu(waving(seed), 200.0, seed, rate=20.0)
        generator, kept = np.random.default_rng(seed), np.exp(-0.05 / 4.0)
        slow = generator.normal(0, 1.5e-6 * np.sqrt(1 - kept**2), (4000, 3))
        for row in range(1, len(slow)):
            slow[row] += kept * slow[row - 1]
        seen = Rotation.from_quat(recording.truth.attitude.values).inv().apply(slow)
        return changed(recording, 'magnetometer', lambda _, values: values + seen)

    lesson, other, paper = wandering(0), wandering(1), Settings(method='paper')
    full, plain = fit([lesson]).model, fit([lesson], paper).model
    assert full.magnetometer.noise[0].spread < 0.6e-6 < 1.2e-6 < plain.magnetometer.noise[0].spread
    assert full.magnetometer.disturbance_deviation > 0.6e-6
    assert plain.magnetometer.disturbance_deviation == plain.magnetometer.bias_deviation == 0
    found = replay(other, model=full)
    assert degrees(found, other) < degrees(replay(other, paper, plain), other)
    assert errors(found, other).statistics().coverage > 0.85


@pytest.mark.thorough
@pytest.mark.parametrize('gyro', [False, True])
@pytest.mark.parametrize('truth', [True, False])
def test_a_satellite_learns_its_skewed_noise(truth, gyro):
    lesson, *others = (simulate_satellite(seed, 200.0, gyro=gyro) for seed in range(7))
    model = fit([lesson if truth else replace(lesson, truth=None)]).model
    x, _, z = model.magnetometer.noise
    assert x.evaluate(2.0) > -3 * x.evaluate(-2.0) and z.evaluate(-2.0) < -3 * z.evaluate(2.0)
    learned, built_in = (
        [errors(replay(other, model=one), other).statistics() for other in others]
        for one in (model, None)
    )
    assert np.mean([run.mean for run in learned]) < np.mean([run.mean for run in built_in])
    assert np.mean([run.coverage for run in learned]) > 0.85


@pytest.mark.thorough
@pytest.mark.parametrize('truth', [True, False])
def test_photodiodes_learn_their_gain_and_noise(truth):
    normals = np.vstack([np.eye(3), -np.eye(3)])
    lesson = with_photodiodes(simulate_satellite(2, 100.0, spin=0.4, gyro=True), normals, 400.0)
    settings = Settings(photodiode_normals=tuple(normals.ravel()), photodiode_full_scale=500.0)
    model = fit([lesson if truth else replace(lesson, truth=None)], settings).model
    assert model.photodiode_gain == pytest.approx(0.8, abs=0.02)
    assert np.median([diode.spread for diode in model.photodiodes]) == pytest.approx(0.008, rel=0.4)


@pytest.mark.thorough
def test_photodiodes_with_no_known_sun_are_named_and_teach_nothing():
    normals = np.vstack([np.eye(3), -np.eye(3)])
    lesson = with_photodiodes(simulate_satellite(2, 60.0, spin=0.4, gyro=True), normals)
    lesson = only(lesson, 'gyro', 'magnetometer', 'field_reference', 'photodiodes')
    settings = Settings(photodiode_normals=tuple(normals.ravel()))
    learned = fit([replace(lesson, truth=None)], settings)
    assert not learned.model.photodiodes
    assert any('direction to the Sun is not known' in warning for warning in learned.warnings)


def test_a_model_that_does_worse_on_held_out_time_is_not_saved():
    trials = [Trial(Track(imu(waving(), 20), Settings()), 1.0)]
    turned = replace(builtin.MAGNETOMETER, matrix=(0.0, -1.0, 0.0, 1.0, 0.0, 0.0, 0.0, 0.0, 1.0))
    for against_truth in (False, True):
        findings = Findings()
        assert guard(trials, Model(magnetometer=turned), against_truth, findings) == Model()
        assert findings.choices[0].endswith('which is saved in its place')
