"""Real recordings. Only BROAD's learning trials are read, so the others stay untouched."""

import numpy as np
import pytest

from empirical_kf.estimation import replay
from empirical_kf.estimation.kernel import COMPILED
from empirical_kf.files import read_recording
from empirical_kf.learning import fit
from empirical_kf.learning.attitude.iron import fit_iron
from empirical_kf.report import score


@pytest.mark.thorough
@pytest.mark.skipif(not COMPILED, reason='too slow without the compiled kernel')
def test_a_calm_trial_teaches_enough_for_a_fast_one_beside_a_magnet(data):
    calm, wild = (read_recording(data / 'attitude' / 'broad' / name) for name in ('02', '28'))
    model = fit([calm]).model
    assert model.magnetometer.delay == pytest.approx(0.015, abs=0.002)
    assert model.magnetometer.reference == pytest.approx([0.05e-6, 15.9e-6, -41.3e-6], abs=1e-6)
    found = score(replay(wild, model=model), wild.truth).attitude
    assert np.degrees(found.rms) < 3.0  # VQF: 4.7
    assert found.coverage > 0.85


def test_the_iron_of_one_suchai_3_orbit_holds_in_the_other(data):
    orbits = []
    for path in sorted((data / 'attitude' / 'suchai3').glob('*.csv')):
        table = np.genfromtxt(path, delimiter=',', names=True)
        readings = np.column_stack([table[f'm{axis}_nT'] for axis in 'xyz'])
        orbits.append((readings, np.linalg.norm([table[f'IGRF_{axis}'] for axis in 'NEC'], axis=0)))
    iron, (readings, magnitude) = fit_iron(*orbits[0]), orbits[1]
    left = np.linalg.norm((readings - iron.offset) @ iron.matrix.T, axis=1) - magnitude
    assert np.linalg.norm(iron.offset) == pytest.approx(110e3, rel=0.05)
    assert left.std() < 3e3
