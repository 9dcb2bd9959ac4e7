import csv
import sys

import numpy as np
import pytest

from empirical_kf.errors import EmpiricalKfError
from empirical_kf.models import orbit
from empirical_kf.models.orbit import Orbit

for name in ('sgp4', 'erfa', 'ppigrf'):
    pytest.importorskip(name, reason='the orbit extra is not installed')


def sealed(line):
    return line + str((sum(int(mark) for mark in line if mark.isdigit()) + line.count('-')) % 10)


# An invented polar orbit at the March equinox of 2024, with the Sun in its plane.
FIRST = sealed('1 99999U 24001A   24080.12916667  .00000000  00000+0  00000+0 0  999')
SECOND = sealed('2 99999  90.0000   0.0000 0001000   0.0000   0.0000 15.20000000    1')
TLE = f'{FIRST}\n{SECOND}\n'
EPOCH = np.datetime64('2024-03-20T03:06:00').astype(float)


@pytest.mark.parametrize('day', ['20230824', '20230904'])
def test_it_matches_the_columns_of_suchai_3(data, day):
    path = data / 'attitude' / 'suchai3' / f'suchai3_{day}.csv'
    rows = list(csv.DictReader(path.read_text().splitlines()))
    times = np.array([row['time'][:-1] for row in rows], 'datetime64[ms]').astype(float) / 1e3
    field, sun = Orbit(path.with_suffix('.tle').read_text()).references(times)
    given = {
        name: np.array([[float(row[f'{name}_teme_{axis}']) for axis in 'xyz'] for row in rows])
        for name in ('IGRF', 'sun')
    }
    lit = np.array([row['eclipse'] == '0' for row in rows])
    assert np.abs(1e9 * field - given['IGRF']).max() < 0.2
    assert np.abs(sun - given['sun'] * lit[:, None]).max() < 2e-6


def test_the_sun_and_the_shadow_at_the_equinox():
    period = 86400 / 15.2
    field, sun = Orbit(TLE).references(EPOCH + np.linspace(0, period, 2000))
    assert sun[0] == pytest.approx([1, 0, 0], abs=2e-4)
    radius = np.cbrt(398600.4 * (period / 2 / np.pi) ** 2)
    assert np.mean(~sun.any(axis=1)) == pytest.approx(np.arcsin(6378.1 / radius) / np.pi, abs=0.003)
    assert field[0, 2] > 1.5e-5 and field[500, 2] < -4e-5  # north on the equator, down at the pole


def test_batching_changes_nothing_and_costs_one_computation_an_hour():
    times = EPOCH + np.random.default_rng(0).uniform(0, 6000, 200)
    together = Orbit(TLE).references(times)
    orbit._cubics.cache_clear()
    satellite = Orbit(TLE)
    singly = [satellite.references([time]) for time in times]
    assert np.array_equal(np.concatenate(singly, axis=1), together)
    assert orbit._cubics.cache_info().misses == 2


def test_times_that_it_does_not_cover():
    field, sun = Orbit(TLE).references([0.0, np.nan, np.inf, EPOCH + 31 * 86400, EPOCH])
    assert np.isnan(field[:4]).all() and np.isnan(sun[:4]).all() and np.isfinite(field[4]).all()


@pytest.mark.parametrize(
    'text',
    [f'MY SAT 2\r\n{FIRST}\r\n{SECOND}', f'\ufeff\n  {FIRST} \n\n  {SECOND}', f'{FIRST} {SECOND}'],
)
def test_a_tle_as_people_paste_it(text):
    assert Orbit(text).epoch == pytest.approx(EPOCH, abs=0.01)


@pytest.mark.parametrize(
    ('text', 'cause'),
    [
        (FIRST, 'this has 1'),
        (TLE + TLE, 'this has 4'),
        (f'{SECOND}\n{FIRST}', 'line 1 .* standard columns'),
        (TLE.replace('  ', ' '), 'standard columns'),
        (TLE.replace('90.0', '91.0'), 'line 2 .* checksum'),
        (f'{FIRST}\n{sealed(SECOND[:-1].replace("99999", "99998"))}', 'different satellites'),
        (f'{FIRST}\n{sealed(SECOND[:-1].replace("15.2", "19.2"))}', 'no orbit'),
    ],
)
def test_a_bad_tle_is_refused(text, cause):
    with pytest.raises(EmpiricalKfError, match=cause):
        Orbit(text)


def test_a_missing_library_names_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, 'ppigrf', None)
    with pytest.raises(EmpiricalKfError, match='pip install sgp4 pyerfa ppigrf'):
        Orbit(TLE)
