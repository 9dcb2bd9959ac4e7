"""Estimates, track folders, and writing atomically."""

import os
from dataclasses import fields, replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from empirical_kf import files
from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation.estimates import Estimates
from empirical_kf.estimation.recording import Ranges, Recording, Series, Truth
from empirical_kf.files.atomic import atomic_path, check_writable, write_text
from empirical_kf.files.tables import fast_text


@pytest.fixture(scope='module')
def estimates():
    """Return Unix times one float apart, and covariances of every size and condition."""
    generator, count = np.random.default_rng(0), 5000
    axes = Rotation.random(count, random_state=0).as_matrix()
    variances = 10 ** (
        generator.uniform(-12, 0, (count, 1, 3)) + generator.uniform(-8, 8, (count, 1, 1))
    )
    covariance = (axes * variances) @ axes.transpose(0, 2, 1)
    quaternion = generator.normal(size=(count, 4))
    return Estimates(
        1.7e9 + np.spacing(1.7e9) * np.arange(count),
        generator.normal(size=(count, 3)) + (5e5, 6e6, 0),
        covariance,
        generator.normal(size=(count, 3)),
        quaternion / np.linalg.norm(quaternion, axis=1, keepdims=True),
        covariance[::-1],
    )


def test_estimates_survive_writing(tmp_path, estimates):
    blocks = [estimates.select(part) for part in (slice(0), slice(10), slice(10, None))]
    assert files.write_estimates(tmp_path / 'e.csv', iter(blocks)) == 5000
    again = files.read_estimates(tmp_path / 'e.csv')
    np.testing.assert_array_equal(again.time, estimates.time)
    for name in ('position', 'velocity', 'quaternion'):
        np.testing.assert_allclose(getattr(again, name), getattr(estimates, name), 0, 6e-7)
    for name in ('position_covariance', 'attitude_covariance'):
        before, after = (np.linalg.eigvalsh(getattr(item, name)) for item in (estimates, again))
        assert after.min() > 0
        np.testing.assert_allclose(after, before, rtol=0.02)


def test_the_file_has_the_columns_that_apply(tmp_path):
    covariance = np.array([[[1 / 3, 0.1, 0], [0.1, 2e-5 + 1, 0], [0, 0, 0]]])
    planar = Estimates(np.array([0.1279]), np.array([[1 / 3, -1e-9, 1.05]]), covariance)
    files.write_estimates(tmp_path / 'e.csv', planar)
    assert (tmp_path / 'e.csv').read_text() == (
        'time,x,y,z,cov_xx,cov_xy,cov_xz,cov_yy,cov_yz,cov_zz\n'
        '0.1279,0.333333,0.0,1.05,0.3333333,0.1,0.0,1.00002,0.0,0.0\n'
    )


def test_python_writes_the_same_bytes(tmp_path, monkeypatch, estimates):
    files.write_estimates(tmp_path / 'first.csv', estimates)
    monkeypatch.setattr(fast_text, 'compiled', None)
    files.write_estimates(tmp_path / 'second.csv', estimates)
    assert (tmp_path / 'first.csv').read_bytes() == (tmp_path / 'second.csv').read_bytes()


def test_tum_has_eight_columns_and_no_gaps(tmp_path):
    position = np.array([[np.nan] * 3, [1, 2, 3], [4, 5, 6]])
    assert files.write_tum(tmp_path / 'e.tum', Estimates(np.arange(3.0), position)) == 2
    assert (tmp_path / 'e.tum').read_text() == (
        '1.0 1.0 2.0 3.0 0.0 0.0 0.0 1.0\n2.0 4.0 5.0 6.0 0.0 0.0 0.0 1.0\n'
    )
    again = files.read_estimates(tmp_path / 'e.tum')
    assert again.position.tolist() == position[1:].tolist()
    assert again.quaternion is None


def test_a_track_survives_writing(tmp_path):
    generator = np.random.default_rng(1)

    def series(width, count=6):
        return Series(
            np.sort(generator.uniform(0, 1, count)), generator.normal(size=(count, width))
        )

    ids = ['#1', '=1+1', 'a,"b"', 'ü']
    sensors = ('gyro', 'odometry', 'accelerometer', 'magnetometer', 'sun', 'field_reference')
    recording = Recording(
        anchors={name: tuple(generator.normal(size=3)) for name in ids},
        tags={'left': (0.0, 0.25, 0.0)},
        ranges=Ranges(
            *generator.uniform(size=(2, 4)), np.arange(4), tuple((n, 'left') for n in ids)
        ),
        readings={name: series(3) for name in (*sensors, 'sun_reference')}
        | {'photodiodes': series(12)},
        truth=Truth(series(3), replace(series(4, 4), values=np.eye(4)), np.array([[0.25, 0.5]])),
        parameters={'tag_height': 1e-7, 'sun_reference': (0.0, 0.0, 1.0), 'tle': '1 a\n2 b'},
    )
    files.write_track(recording, tmp_path / 'track')
    again = files.read_recording(tmp_path / 'track')

    def plain(value):
        if hasattr(value, '__dataclass_fields__'):
            return {item.name: plain(getattr(value, item.name)) for item in fields(value)}
        return {k: plain(v) for k, v in value.items()} if isinstance(value, dict) else value

    np.testing.assert_equal(plain(replace(again, name='recording')), plain(recording))
    assert "\n'=1+1," in (tmp_path / 'track' / 'anchors.csv').read_text(encoding='utf-8')
    with pytest.raises(EmpiricalKfError, match='already exists'):
        files.write_track(recording, tmp_path / 'track')


@pytest.mark.parametrize('write', [files.write_estimates, files.write_tum])
def test_a_failure_leaves_the_old_file_and_nothing_else(tmp_path, estimates, write):
    def blocks():
        yield estimates
        raise KeyboardInterrupt

    (tmp_path / 'e').write_text('old')
    with pytest.raises(KeyboardInterrupt):
        write(tmp_path / 'e', blocks())
    with pytest.raises(EmpiricalKfError, match='not written'):
        write(tmp_path / 'e', [])
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [('e', 'old')]


def test_replacing_keeps_a_link_and_the_mode(tmp_path):
    (tmp_path / 'real').write_text('old')
    (tmp_path / 'real').chmod(0o640)
    (tmp_path / 'link').symlink_to('real')
    write_text(tmp_path / 'link', 'new')
    assert (tmp_path / 'link').is_symlink()
    assert (tmp_path / 'real').read_text() == 'new'
    assert (tmp_path / 'real').stat().st_mode & 0o777 == 0o640


def test_a_pipe_is_not_replaced(tmp_path):
    os.mkfifo(tmp_path / 'pipe')
    with atomic_path(tmp_path / 'pipe') as path:
        assert path == tmp_path / 'pipe'
    assert path.is_fifo()


@pytest.mark.parametrize('attempt', [check_writable, lambda path: write_text(path, '')])
def test_unwritable_places_are_explained(tmp_path, attempt):
    with pytest.raises(EmpiricalKfError, match='there is no folder .*absent'):
        attempt(tmp_path / 'absent' / 'file')
    with pytest.raises(EmpiricalKfError, match='cannot write'):
        attempt(tmp_path)
