"""A whole orbit of the SUCHAI-3 CubeSat, calibrated on the other orbit. There is no ground truth.

python -m benchmark.suchai
"""

from __future__ import annotations

import csv
from dataclasses import replace

import numpy as np

from benchmark.common import DATA, print_table, require_data
from empirical_kf.arrays import Array
from empirical_kf.estimation import Recording, Series, Settings
from empirical_kf.estimation.replaying import Player
from empirical_kf.learning import fit
from empirical_kf.learning.robust import solve_robustly
from empirical_kf.models import Model, rotation
from empirical_kf.models.kalman_step import Detail
from empirical_kf.models.orbit import Orbit
from empirical_kf.models.state import Kind
from empirical_kf.sensors.directions import corrected

ORBITS = ('20230824', '20230904')
NORMALS = tuple(-np.eye(3).ravel())


def read_orbit(name: str) -> tuple[Recording, str]:
    """Return an orbit's readings, and its TLE."""
    path = DATA / 'attitude' / 'suchai3' / f'suchai3_{name}.csv'
    with path.open(newline='') as file:
        rows = list(csv.DictReader(file))
    time = np.array([row['time'].rstrip('Z') for row in rows], 'datetime64[ms]').astype(float) / 1e3

    def series(pattern: str, scale: float = 1.0) -> Series:
        values = [[float(row[pattern.format(axis)]) for axis in 'xyz'] for row in rows]
        return Series(time, scale * np.array(values))

    readings = {
        'gyro': series('g{}'),
        'magnetometer': series('m{}_nT', 1e-9),
        'photodiodes': series('css_neg_{}'),
    }
    return Recording(name=name, readings=readings), path.with_suffix('.tle').read_text()


def gyro_errors(bias: Array, recording: Recording, model: Model) -> Array:
    """Return each calibrated reading less the one before, turned for a second by the gyro."""
    rates = recording.readings['gyro'].values - bias
    field = corrected(model.magnetometer, recording.readings['magnetometer'].values)
    turns = rotation.matrix(rotation.exponential((rates[1:] + rates[:-1]) / 2))
    return field[1:] - np.einsum('nji,nj->ni', turns, field[:-1])


def calibrate(name: str) -> tuple[Settings, Model, Array]:
    """Learn from one orbit: our settings and model, and the gyro's bias for the peer."""
    recording, tle = read_orbit(name)
    full_scale = np.quantile(np.linalg.norm(recording.readings['photodiodes'].values, axis=1), 0.99)
    settings = Settings(
        tle=tle, photodiode_normals=NORMALS, photodiode_full_scale=float(full_scale)
    )
    model = fit([recording], settings).model
    bias = solve_robustly(lambda bias: gyro_errors(bias, recording, model).ravel(), np.zeros(3))
    return settings, model, bias


def verify(name: str, settings: Settings, model: Model, bias: Array) -> dict[str, Array]:
    """Return, for each magnetometer reading a second after another, how well it was predicted.

    The keys are ``filter`` and ``gyro`` (T), ``eclipse``, and ``deviation``: the attitude's, rad.
    """
    recording, tle = read_orbit(name)
    player = Player(recording, replace(settings, tle=tle))
    details = np.zeros((len(player.events), Detail.WIDTH))
    estimates = player.run(model, details)
    details = details[player.events[:, 1] == Kind.MAGNETOMETER][1:]

    gyro = recording.readings['gyro']
    variance = np.trace(estimates.attitude_covariance, axis1=1, axis2=2)
    found = {
        'filter': np.linalg.norm(details[:, Detail.RESIDUAL : Detail.RESIDUAL + 3], axis=1),
        'gyro': np.linalg.norm(gyro_errors(bias, recording, model), axis=1),
        'eclipse': ~Orbit(tle).references(gyro.time[1:])[1].any(axis=1),
        'deviation': np.sqrt(np.interp(gyro.time[1:], estimates.time, variance)),
    }
    rows = (np.diff(gyro.time) == 1) & (details[:, Detail.STATUS] > 0)
    return {key: values[rows] for key, values in found.items()}


def main() -> None:
    """Print the error in predicting the next magnetometer reading, in µT."""
    require_data()
    rows = []
    for learning, name in (ORBITS[::-1], ORBITS):
        found = verify(name, *calibrate(learning))
        for part, chosen in (('sunlit', ~found['eclipse']), ('eclipse', found['eclipse'])):
            row = [name, part, chosen.sum()]
            for errors in (1e6 * found['filter'][chosen], 1e6 * found['gyro'][chosen]):
                row.append(f'{np.median(errors):.2f} / {np.quantile(errors, 0.99):.2f}')
            rows.append([*row, f'{np.degrees(np.median(found["deviation"][chosen])):.1f}'])
    header = [
        'Filter, median / 99%, µT',
        'Gyro only, median / 99%, µT',
        'Stated standard deviation, °',
    ]
    print_table(['Orbit', 'Part', 'Readings', *header], rows)


if __name__ == '__main__':
    main()
