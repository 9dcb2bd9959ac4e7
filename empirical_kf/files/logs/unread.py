"""Name a text that holds no measurement that is read, with the way to record one that does."""

from __future__ import annotations

import re
from contextlib import suppress
from pathlib import Path

from empirical_kf.errors import EmpiricalKfError
from empirical_kf.files.request import Request
from empirical_kf.files.text import TextFile, printable

#: The characters of a file that are looked at.
_START = 20_000
#: A pattern that is found in a line, and what the file then is.
_TEXTS = (
    (
        r'^FMT, ?128, ?89, ?FMT',
        'is an ArduPilot log as text; give the .BIN file that it was made from',
    ),
    (
        r'^(?!.*\b(Acc|Gyr|Mag)_X).*\b(FreeAcc_[XE]|(Euler|dq|dv)_X|Quat_(W|q0))\b',
        'holds only fused output, such as Euler angles and free acceleration; record again in a '
        'mode that logs Acc and Gyr, such as "Rate quantities (with mag)" on a Movella DOT',
    ),
    (
        r'^time\w*(\W+(roll|pitch|yaw|heading|q[wxyz0-3])){3,}\W*$',
        'holds only fused output, an attitude; record the raw gyro and accelerometer, or give this '
        'file as truth_file',
    ),
    (
        r'\bPOS,(\d+,[0-9A-F]{4},)?-?\d+\.\d+,',
        "holds only the DWM1001's own positions; record its ranges with `lec` or `les` on the tag",
    ),
    (
        r'\bPOS ID 0x\w+, x\(mm\)',
        "holds only the Pozyx's own positions; print the result of doRanging for each anchor",
    ),
    (
        r'\$G[A-Z](GGA|RMC),',
        'holds NMEA sentences; play them through nmea_navsat_driver, and record a bag',
    ),
)


def explained(error: EmpiricalKfError, path: Path, request: Request) -> str:
    """Return why a file gave no measurement: what it is if that is known, else ``error``."""
    with suppress(EmpiricalKfError):
        text = next(TextFile(path).pieces(), '')[:_START]
        if request.get('line_format'):
            lines = text.strip().split('\n')
            example = printable(repr(lines[len(lines) // 2]))
            return (
                f'{path}: no line fits line_format, which must match to the end of a line such as '
                f'{example:.200}; end it with {{*}} to ignore the rest'
            )
        for pattern, cause in _TEXTS:
            if re.search(pattern, text, re.I | re.M):
                return f'{path} {cause}'
    return str(error)
