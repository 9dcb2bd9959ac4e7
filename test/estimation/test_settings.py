"""Settings, and the arrays of a recording, are checked as they are made."""

import numpy as np
import pytest

from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation import Ranges, Recording, Series, Settings
from empirical_kf.estimation.declared_settings import unknown_parameters


@pytest.mark.parametrize('value', [1, '1', 1.0, np.float32(1), np.int64(1)])
def test_any_kind_of_number_is_a_float(value):
    height = Settings(tag_height=value).tag_height
    assert height == 1.0 and type(height) is float


def test_lists_become_tuples_and_an_empty_one_is_unset():
    settings = Settings(imu_rotation=np.array([0, 0, 1]), sun_reference=[])
    assert settings.imu_rotation == (0.0, 0.0, 1.0) and settings.sun_reference is None


@pytest.mark.parametrize(
    ('name', 'value', 'words'),
    [
        ('tag_height', 'high', 'must be a number'),
        ('tag_height', True, 'must be a number'),
        ('tag_height', np.nan, 'must be a number'),
        ('tag_height', 10**400, 'must be a number'),
        ('reorder_window', None, 'must be a number'),
        ('reorder_window', -1, 'from 0 to 10 s'),
        ('method', 'best', 'one of full, paper'),
        ('imu_rotation', (0, 0, 180), 'from -6.3 to 6.3 rad'),
        ('imu_rotation', (0, 0), 'needs 3 values, not 2'),
        ('photodiode_normals', (1, 0, 0, 1), 'a multiple of 3'),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_bad_value_names_the_setting_and_what_is_wanted(name, value, words):
    with pytest.raises(EmpiricalKfError, match=f'parameter {name} .*{words}'):
        Settings(**{name: value})


def test_parameters_of_other_groups_are_left_alone():
    assert Settings.from_parameters({'tag_height': 2, 'map_frame': 'a'}) == Settings(tag_height=2)


def test_a_misspelt_name_gets_the_nearest():
    first, second = unknown_parameters(['Tag_Hieght', 'method', 'zzz'], Settings.declarations())
    assert 'did you mean tag_height?' in first and 'docs/parameters.md' in second


@pytest.mark.parametrize(
    'make',
    [
        lambda: Series([0, 1], [[1, 2, 3]]),
        lambda: Series([0, 1], [[1, 2, 3], [1]]),
        lambda: Series(['a'], [[1, 2, 3]]),
        lambda: Ranges([0], [1], [1], (('a', ''),)),
        lambda: Ranges([0], [1], [0.5], (('a', ''),)),
        lambda: Recording(readings={'thermometer': Series([0], [[1, 2, 3]])}),
        lambda: Recording(readings={'gyro': Series([0], [[1, 2]])}),
    ],
)
def test_malformed_arrays_are_refused(make):
    with pytest.raises(EmpiricalKfError):
        make()
