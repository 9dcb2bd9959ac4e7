"""Tell the user how to install an optional library without breaking the Python that ROS runs on."""

from __future__ import annotations

import shlex
import sys
import sysconfig
from pathlib import Path

import numpy as np


def install_hint(*requirements: str) -> str:
    """Return a clause with the command that adds libraries to the running Python.

    The command pins the running NumPy. Else pip may bring NumPy 2, with which the SciPy and the
    messages that apt installed no longer import.
    """
    command = [sys.executable, '-m', 'pip', 'install', *requirements, f'numpy=={np.__version__}']
    if sys.prefix != sys.base_prefix:
        return f'run `{shlex.join(command)}`'
    # PEP 668: pip refuses such a Python, even with --user, unless it is given this flag.
    managed = Path(sysconfig.get_path('stdlib'), 'EXTERNALLY-MANAGED').is_file()
    command += ['--user', '--break-system-packages'] if managed else ['--user']
    return f'run `{shlex.join(command)}`, or install empirical_kf in a virtual environment'
