"""A scale parameter beside a heading that names a unit."""

import math
import re

import numpy as np
import pytest
from log_writing import read, says, site
from scipy.spatial.transform import Rotation

from empirical_kf.estimation import replay
from empirical_kf.estimation.inputs.labels import Labels
from empirical_kf.files import read_recording, read_settings
from empirical_kf.files.anchor_ranges import read_anchor_ranges

DEGREE, G = math.pi / 180, 9.80665
LETTERS = {'gyro': 'g', 'accelerometer': 'a', 'magnetometer': 'm'}


@pytest.mark.parametrize(
    ('sensor', 'unit', 'scale', 'size', 'note'),
    [
        ('gyro', 'deg/s', 0.0174533, DEGREE, 'correct that'),
        ('gyro', 'deg/s', -0.0174533, -DEGREE, ''),
        ('gyro', 'deg/s', 0.5, DEGREE / 2, ''),
        ('gyro', 'deg/s', 0.5 * DEGREE, DEGREE / 2, ''),
        ('gyro', 'deg/s', 1 / DEGREE, 1, ''),
        ('gyro', 'rad/s', -0.5, -0.5, ''),
        ('gyro', 'rad/s', 0.0174533, 0.0174533, 'another unit'),
        ('accelerometer', 'g', 9.81, G, 'correct that'),
        ('accelerometer', 'g', 0.001, G / 1000, ''),
        ('accelerometer', 'm/s²', G, G, 'another unit'),
        ('magnetometer', 'uT', 1e-6, 1e-6, 'correct that'),
        ('magnetometer', 'uT', 1e-4, 1e-6, 'correct that'),
        ('magnetometer', 'uT', -1, -1e-6, ''),
        ('magnetometer', 'uT', 0.15, 0.15e-6, ''),
        ('magnetometer', 'T', 1e-6, 1e-6, 'another unit'),
    ],
)
def test_what_the_estimator_makes_of_one_unit(tmp_path, sensor, unit, scale, size, note):
    header = ','.join(f'{LETTERS[sensor]}{axis} [{unit}]' for axis in 'xyz')
    given = {f'{sensor}_scale': scale}
    recording = read(tmp_path / 'log.csv', [f'time,{header}', '0,1,0,0'], **given)
    applied_later = getattr(read_settings(given), f'{sensor}_scale', 1)
    assert recording.readings[sensor].values[0, 0] * applied_later == pytest.approx(size, abs=0)
    assert [note in text for text in recording.notes] == [True] * bool(note)


@pytest.mark.parametrize(
    ('unit', 'scale', 'metres'),
    [
        ('mm', 0.001, 0.001),
        ('mm', 0.01, 0.001),
        ('mm', 0.997, 0.000997),
        ('mm', 0.000997, 0.000997),
        ('m', 0.001, 0.001),
        ('m', 0.98, 0.98),
    ],
)
def test_every_table_of_lengths_is_scaled_alike(tmp_path, unit, scale, metres):
    path, given = tmp_path / 'log.csv', {'range_scale': scale}
    ids = site()['anchor_ids']
    lines = [f'time,anchor,range [{unit}]', f'0,{ids[0]},1']
    assert read(path, lines, **site(), **given).ranges.distance == pytest.approx([metres])
    lines = [f'time,anchor,reference,difference [{unit}]', f'0,{ids[0]},{ids[1]},1']
    assert read(path, lines, **site(), **given).differences.difference == pytest.approx([metres])
    path.write_text(f'anchor,other,range [{unit}]\nA,B,1\n')
    (between,) = read_anchor_ranges(path, given, Labels(()), []).values()
    assert between == pytest.approx([metres])


def test_a_reference_field_is_not_corrected(tmp_path):
    header = ','.join(f'{name}{axis} [uT]' for name in ('m', 'ref_m') for axis in 'xyz')
    lines = [f'time,{header}', '0,40,0,0,20,0,0']
    recording = read(tmp_path / 'log.csv', lines, magnetometer_scale=0.5)
    assert not says(recording, 'no effect')
    assert [item.values[0, 0] for item in recording.readings.values()] == pytest.approx([2e-5] * 2)


@pytest.mark.parametrize(
    ('unit', 'gain', 'given'),
    [
        ('rad/s', 2, {}),
        ('rad/s', 1 / DEGREE, {}),
        ('deg/s', 2 / DEGREE, {}),
        ('deg/s', 2 / DEGREE, {'gyro_scale': 0.0174533}),
    ],
)
def test_the_advised_gyro_scale_mends_the_attitude(tmp_path, unit, gain, given):
    time = np.arange(0, 20, 0.025)
    true = Rotation.from_rotvec(0.7 * np.sin(np.outer(time, [0.9, 0.5, 0.7])))
    rate = (true[:-1].inv() * true[1:]).as_rotvec() / 0.025
    seen = [true[1:].inv().apply(vector) for vector in ([0, 0, G], [0, 2e-5, -4.5e-5])]
    noise = np.random.default_rng(0).normal(size=(len(rate), 9)) * np.repeat([2e-3, 0.03, 3e-7], 3)
    rows = (np.hstack([rate, *seen]) + noise) * np.repeat([gain, 1, 1], 3)
    header = f'time,gx [{unit}],gy [{unit}],gz [{unit}],ax,ay,az,mx,my,mz'
    path = tmp_path / 'imu.csv'
    np.savetxt(path, np.column_stack([time[1:], rows]), '%.9g', ',', header=header, comments='')

    def run(parameters):
        said = []
        recording = read_recording(path, parameters)
        estimates = replay(recording, read_settings(parameters), notify=said.append)
        error = Rotation.from_quat(estimates.quaternion[-1]) * true[-1].inv()
        return error.magnitude() / DEGREE, re.findall(r'gyro_scale:=(-?[\d.]+)', ' '.join(said))

    error, advice = run({'gyro_scale': float(run(given)[1][0])})
    assert error < 2 and not advice
