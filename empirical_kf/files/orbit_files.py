"""Read an orbit's elements from a file."""

from __future__ import annotations

import json

from empirical_kf.errors import EmpiricalKfError
from empirical_kf.files.text import PathLike, read_text
from empirical_kf.models.orbit_elements import is_omm, read_elements

_MAX_BYTES = 1 << 16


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
