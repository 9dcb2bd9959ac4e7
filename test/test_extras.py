"""The command that installs an optional library."""

import shlex
import sys
import sysconfig

import numpy as np
import pytest

from empirical_kf.extras import install_hint


@pytest.mark.parametrize(
    ('virtual', 'managed', 'flags'),
    [
        (True, True, []),
        (False, False, ['--user']),
        (False, True, ['--user', '--break-system-packages']),
    ],
)
def test_it_keeps_numpy_and_suits_the_python(tmp_path, monkeypatch, virtual, managed, flags):
    monkeypatch.setattr(sys, 'base_prefix', '/elsewhere' if virtual else sys.prefix)
    monkeypatch.setattr(sysconfig, 'get_path', lambda name: str(tmp_path))
    if managed:
        (tmp_path / 'EXTERNALLY-MANAGED').touch()
    command = shlex.split(install_hint('rosbags>=0.11').split('`')[1])
    assert command[:4] == [sys.executable, '-m', 'pip', 'install']
    assert command[4:] == ['rosbags>=0.11', f'numpy=={np.__version__}', *flags]
