"""State files: a `SavedState` as YAML, with what it was relative to. docs/robot.md has the keys."""

from __future__ import annotations

import hashlib
import math
from dataclasses import dataclass
from typing import Any

import yaml

from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation.live.saved_state import CALIBRATION, SavedState, Uncertain
from empirical_kf.estimation.recording import Points
from empirical_kf.estimation.site import MAX_COORDINATE
from empirical_kf.files.model_files import model_to_text
from empirical_kf.files.safe_yaml import MAX_BYTES, parse_yaml
from empirical_kf.files.text import PathLike, as_path
from empirical_kf.models import Model

FORMAT_VERSION = 1
_VERSION_KEY = 'state_format_version'
_HEADING = "# A robot's last pose and calibration, in SI units. empirical_kf rewrites this file.\n"
#: An anchor that is further from its saved position has been moved, m.
_SAME_ANCHOR = 1e-3


class NotOursError(EmpiricalKfError):
    """The file is someone else's, or a later release's, and must not be written over."""


@dataclass(frozen=True)
class SetUp:
    """What a saved state is relative to.

    Attributes:
        frames: The world's and the body's.
        anchors: Their positions.
        model: The one whose errors the calibration corrects.
    """

    frames: tuple[str, str]
    anchors: Points
    model: Model | None


def _digest(model: Model | None) -> str:
    """Return a short text that tells models apart."""
    if model is None:
        return 'built in'
    return hashlib.sha256(model_to_text(model).encode()).hexdigest()[:16]


def state_to_text(saved: SavedState, set_up: SetUp) -> str:
    """Return the contents of a state file."""
    pose = {'position': saved.position, 'yaw': saved.yaw}
    document = {
        _VERSION_KEY: FORMAT_VERSION,
        'map_frame': set_up.frames[0],
        'base_frame': set_up.frames[1],
        'model': _digest(set_up.model),
        **{name: _encode(item) for name, item in pose.items() if item},
        'calibration': {name: _encode(item) for name, item in saved.calibration.items()},
        'anchors': {
            name: {'position': list(map(float, set_up.anchors[name])), 'offset': _encode(item)}
            for name, item in saved.anchor_offsets.items()
            if name in set_up.anchors
        },
        # Any first part of a YAML file may be valid YAML, so the last line vouches for the rest.
        'complete': True,
    }
    return _HEADING + yaml.safe_dump(document, sort_keys=False, default_flow_style=None)


def load_state(path: PathLike, set_up: SetUp) -> tuple[SavedState, bool]:
    """Return the part of a state file that holds for a set-up, and whether its model is the same.

    Raises:
        NotOursError: It is some other file.
        EmpiricalKfError: It is damaged, or of another site or robot.
    """
    document = _read(path)
    try:
        frames = document['map_frame'], document['base_frame']
        position, yaw = (
            _decode(document[name], size) if name in document else None
            for name, size in (('position', 3), ('yaw', 1))
        )
        calibration = {
            name: _decode(document['calibration'][name], part.stop - part.start)
            for name, (_, part) in CALIBRATION.items()
            if name in document['calibration']
        }
        offsets = {
            name: _decode(entry['offset'], len(entry['offset']['value']))
            for name, entry in document['anchors'].items()
            if name in set_up.anchors
            and math.dist(_numbers(entry['position'], 3), set_up.anchors[name]) < _SAME_ANCHOR
        }
        same_model = document['model'] == _digest(set_up.model)
    except (AttributeError, KeyError, TypeError, ValueError):
        raise EmpiricalKfError(f'{path} is damaged: a value is missing or impossible') from None
    if frames != set_up.frames:
        raise EmpiricalKfError(f'{path} is for the frames {frames[0]!s:.60} and {frames[1]!s:.60}')
    if document['anchors'] and not offsets:
        raise EmpiricalKfError(f'{path} is of another site: none of its anchors is here')
    if not same_model:
        return SavedState(position, yaw), False
    return SavedState(position, yaw, calibration, offsets), True


def _read(path: PathLike) -> dict[str, Any]:
    try:
        with as_path(path).open('rb') as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise NotOursError(f'{path} cannot be read: {error.strerror}') from None
    text = data.decode('utf-8-sig', 'replace')
    # A power cut leaves a first part, zeros or noise. Other text, and any large file, has an owner.
    is_noise = '\0' in text or '\ufffd' in text
    is_ours = _VERSION_KEY in text or (_HEADING + _VERSION_KEY).startswith(text.strip())
    if len(data) > MAX_BYTES or not (is_ours or is_noise):
        raise NotOursError(f'{path} is not a state file')
    document = None if is_noise else parse_yaml(text, str(path))
    if not isinstance(document, dict):
        raise EmpiricalKfError(f'{path} is damaged')
    version = str(document.get(_VERSION_KEY))
    if version.isdecimal() and version != str(FORMAT_VERSION):
        raise NotOursError(f'{path} has format {version:.20}, which needs a later release')
    if version != str(FORMAT_VERSION) or document.get('complete') != 'true':
        raise EmpiricalKfError(f'{path} is damaged or cut short')
    return document


def _encode(quantity: Uncertain) -> dict[str, list[float]]:
    return {name: [round(x, 7) for x in part] for name, part in quantity._asdict().items()}


def _decode(entry: Any, size: int) -> Uncertain:
    quantity = Uncertain(_numbers(entry['value'], size), _numbers(entry['std'], size))
    if min(quantity.std) < 0:
        raise ValueError
    return quantity


def _numbers(items: Any, size: int) -> tuple[float, ...]:
    numbers = tuple(map(float, items)) if isinstance(items, list) else ()
    if len(numbers) != size or not all(abs(number) <= MAX_COORDINATE for number in numbers):
        raise ValueError
    return numbers
