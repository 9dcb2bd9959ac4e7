"""Derive the compiled kernel's enums and structs from the Python classes that define them.

After a change to one of those classes, write ``structs.pxi`` again with

    python -m empirical_kf.estimation.kernel.structs

It is kept in the repository because the build has no NumPy. A stale one is refused at import.
"""

from __future__ import annotations

import re
import zlib
from collections.abc import Iterable
from dataclasses import fields
from pathlib import Path
from typing import Any

from empirical_kf.estimation.kernel import protocol
from empirical_kf.models import kalman_step, noise_scales, parameters, state
from empirical_kf.models.process import PROCESS_MODELS, attitude, heading, rigid_body, translation
from empirical_kf.sensors import catalogue, directions, pose, repeats
from empirical_kf.sensors.imu import gyro, pseudo_velocity, rest
from empirical_kf.sensors.magnetometer import disturbance
from empirical_kf.sensors.odometry import measurement as odometry
from empirical_kf.sensors.sun import albedo
from empirical_kf.sensors.uwb import link_errors, links, nlos

PATH = Path(__file__).with_suffix('.pxi')
#: The modules whose ``PARAMETERS`` the twins read, by the name that the struct gives them.
MODULES = {
    'translation': translation,
    'heading': heading,
    'attitude': attitude,
    'rigid_body': rigid_body,
    'spell': directions,
    'albedo': albedo,
    'noise_scales': noise_scales,
    'gyro': gyro,
    'rest': rest,
    'pseudo_velocity': pseudo_velocity,
    'odometry': odometry,
    'field': disturbance,
    'repeat': repeats,
    'nlos': nlos,
    'link_errors': link_errors,
    'pose': pose,
}
_LEARNED = (
    parameters.MotionModel,
    parameters.InertialModel,
    parameters.VectorModel,
    parameters.RangeModel,
)
_SIZES = {
    'KINDS': len(state.Kind),
    'MAX_HYPOTHESES': state.MAX_HYPOTHESES,
    'MAX_SLOTS': links.MAX_SLOTS,
    'MAX_STATES': protocol.MAX_STATES,
    'POSE_SENSORS': len(pose.POSE_BLOCKS),
    'SOUND': state.SOUND,
    'FAULTY': state.FAULTY,
    'ROW_HEAD': protocol.ROW_HEAD,
}


def fixed_parameters() -> dict[str, Any]:
    """Return the dataclasses that make up the struct ``Parameters``."""
    own = {name: module.PARAMETERS for name, module in MODULES.items()}
    shared = kalman_step.OPTIONS, kalman_step.NIS_TEST, kalman_step.EVIDENCE
    return dict(zip(('iplf', 'nis', 'evidence'), shared), **own)


def declarations() -> str:
    """Return the Cython declarations."""
    models = (*PROCESS_MODELS, *catalogue.measurement_models().values())
    read = {memory for model in models if model.compiled for memory in model.memory}
    unread = set(catalogue.memories()) - read
    memories = [one for one in state.memory_offsets(catalogue.memories())[0] if one not in unread]
    fixed = fixed_parameters()
    parts = [
        _block('enum', (f'{name} = {size}' for name, size in _SIZES.items())),
        *(
            _block('enum', (f'{member.name} = {member.value}' for member in enumeration))
            for enumeration in (state.Kind, noise_scales.Scale, kalman_step.Detail)
        ),
        *(
            _struct(one.__name__, {name: one.dtype[name].shape for name in one.fields})
            for one in memories
        ),
        _block('struct Memory', (f'{one.__name__} {_member(one)}' for one in memories)),
        *(_numbers(kind) for kind in (*map(type, fixed.values()), *_LEARNED)),
        _block('struct Parameters', (f'{type(one).__name__} {key}' for key, one in fixed.items())),
    ]
    return '\n'.join(parts)


def checksum() -> int:
    """Return what tells these declarations from any others."""
    return zlib.crc32(declarations().encode())


def source() -> str:
    """Return the text of ``structs.pxi``."""
    head = '# Written by structs.py, from the classes of the same names. Do not edit it.'
    return f'{head}\n\nCHECKSUM = {checksum()}\n\n{declarations()}'


def _member(memory: type) -> str:
    """Return the name of a memory in the struct of them all, as ``pseudo_velocity``."""
    return re.sub(r'(?<!^)(?=[A-Z])', '_', memory.__name__.removesuffix('Memory')).lower()


def _numbers(dataclass: Any) -> str:
    """Return the struct of a dataclass's numbers, and its tuples of a fixed length."""
    shapes: dict[str, tuple[int, ...]] = {}
    for item in fields(dataclass):
        if isinstance(item.default, (int, float)):
            shapes[item.name] = ()
        elif isinstance(item.default, tuple) and item.default:
            shapes[item.name] = (len(item.default),)
    return _struct(dataclass.__name__, shapes)


def _struct(name: str, shapes: dict[str, tuple[int, ...]]) -> str:
    members = (f'double {key}' + ''.join(f'[{n}]' for n in shape) for key, shape in shapes.items())
    return _block(f'struct {name}', members)


def _block(head: str, lines: Iterable[str]) -> str:
    return f'cdef {head}:\n' + ''.join(f'    {line}\n' for line in lines)


if __name__ == '__main__':
    PATH.write_text(source())
