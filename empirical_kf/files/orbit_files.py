"""Read an orbit's elements, and the settings that may name such a file."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation.settings import Settings
from empirical_kf.files.settings import InputSettings
from empirical_kf.files.text import PathLike, read_text
from empirical_kf.models.orbit_elements import is_omm, read_elements
from empirical_kf.sensors.user_sensors import load_sensors

_MAX_BYTES = 1 << 16


def read_settings(parameters: Mapping[str, Any]) -> Settings:
    """Return the Estimator's settings among ``parameters``, with ``tle`` from any ``tle_file``.

    Any ``sensor_files`` are run.
    """
    settings = Settings.from_parameters(parameters)
    inputs = InputSettings.from_parameters(parameters)
    load_sensors(inputs.sensor_files)
    file = inputs.tle_file
    if file and settings.tle:
        raise EmpiricalKfError('both tle and tle_file are set; keep one')
    return replace(settings, tle=read_tle(file)) if file else settings


def holds_omm(path: PathLike) -> bool:
    """Say whether a file is an OMM, whose name may be that of a table."""
    try:
        return is_omm(read_text(path, _MAX_BYTES))
    except EmpiricalKfError:
        return False


def read_tle(path: PathLike) -> str:
    """Return the one orbit in a file: a TLE's two lines, or an OMM's elements as JSON."""
    text = read_text(path, _MAX_BYTES).replace('\xa0', ' ')
    if is_omm(text):
        try:
            return json.dumps(dict(read_elements(text)))
        except EmpiricalKfError as error:
            raise EmpiricalKfError(f'{path}: {error}') from None
    lines = [line.strip() for line in text.split('\n')]
    elements = [line for line in lines if line.startswith(('1 ', '2 ')) and len(line) > 24]
    if [line[0] for line in elements] != ['1', '2']:
        raise EmpiricalKfError(
            f'{path} has {len(elements)} lines of orbital elements; it must hold one orbit: a '
            'line that begins with 1, then one that begins with 2, or an OMM'
        )
    return '\n'.join(elements)
