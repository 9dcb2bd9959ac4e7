"""A file that is not read is named, with the way to export it."""

import numpy as np
import pytest
from log_writing import site

from empirical_kf.errors import EmpiricalKfError
from empirical_kf.files import read_recording

NOISE = np.random.default_rng(0).bytes(3000)


def packets(start, length):
    return b''.join(start + NOISE[at : at + length - len(start)] for at in range(0, 2000, 50))


@pytest.mark.parametrize(
    ('data', 'words'),
    [
        (packets(b'\x55\x61', 28), 'WitMotion.*as text'),
        (packets(b'\x55\x61', 20), 'WitMotion'),
        (packets(b'\x55\x51', 11)[4:], 'WitMotion'),
        (b'MATLAB 5.0 MAT-file' + b' ' * 100 + NOISE, 'writetable'),
        (b'\xd0\xcf\x11\xe0' + NOISE, 'workbook; save it as CSV'),
        ((1_750_000_000 * 10**6).to_bytes(8, 'big') + b'\xfd' + NOISE, 'MAVLink'),
        (NOISE, 'not text.*export it as CSV'),
        (b'Name\0\0\0\0Some,Words\0\0\0\xa3\x95' * 100, 'not text'),
        (b'FMT, 128, 89, FMT, BBnNZ, Type,Length\nPARM, 1, A, 2\n', 'ArduPilot.*BIN'),
        (b'PacketCounter,SampleTimeFine,Euler_X,FreeAcc_X\n0,100,0.5,0.1\n', 'fused.*Acc and Gyr'),
        (b'time,roll,pitch,yaw\n0,1,2,3\n', 'fused'),
        (b'POS,1.20,3.40,0.50,80\n' * 9, 'DWM1001.*lec'),
    ],
    ids=lambda value: value if isinstance(value, str) else '',
)
def test_it_is_named(tmp_path, data, words):
    (tmp_path / 'log.txt').write_bytes(data)
    for path in (tmp_path / 'log.txt', tmp_path):
        with pytest.raises(EmpiricalKfError, match=f'log.txt.*{words}'):
            read_recording(path, site())


def test_an_error_shows_no_raw_bytes(tmp_path):
    (tmp_path / 'log.txt').write_bytes(b'time,\x01\x1b\x7fa\x81,b\n' + b'1,2,3\n' * 50)
    with pytest.raises(EmpiricalKfError, match=r'time, \?a\?, b'):
        read_recording(tmp_path / 'log.txt')
