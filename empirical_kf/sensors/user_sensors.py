"""Declare a user's own sensor, and run the files that do."""

from __future__ import annotations

import os
import re
import sys
import traceback
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.columns import METRES, Quantity, squash
from empirical_kf.errors import EmpiricalKfError
from empirical_kf.models.builtin import HEAVY_TAILED
from empirical_kf.models.parameters import SensorModel
from empirical_kf.models.state import MAX_COMPONENTS, POSE_BLOCKS
from empirical_kf.models.tuning import PoseSensor
from empirical_kf.sensors.catalogue import SENSORS, declared, pose_sensors, sources
from empirical_kf.sensors.declaration import Sensor, Source, xyz

#: The built-in sensors and their topics, and the other tables of a track folder.
_TAKEN = {
    *declared(),
    *sources(),
    *(stem for sensor in SENSORS for stem in sensor.files.split()),
    *('ranges', 'sensors', 'reference', 'references', 'anchors', 'tags', 'truth', 'movement'),
    *('parameters', 'anchor_ranges', 'gravity', 'inertial'),
}
_MOST = len(POSE_BLOCKS) - len(pose_sensors())
#: The greatest plausible size of a reading.
_LARGEST = 1e9
_loaded: set[str] = set()


def add_sensor(
    name: str,
    measure: Callable[[Array, Array], Array],
    columns: Sequence[str],
    deviation: float,
    *,
    unit: str = 'm',
    topic: str = '',
    message_type: str = 'geometry_msgs/msg/Vector3Stamped',
    fields: Sequence[str] | Callable[[Any], Sequence[float]] = (),
) -> None:
    """Declare a sensor for the rest of this process, in place of any that was added by that name.

    Args:
        name: That of its readings, of its table in a track folder, and of its part of a model.
        measure: From positions (k, 3) and body-to-world rotation matrices (k, 3, 3) to what it
            would read with no error, (k, m).
        columns: The headings of its m components, of which there are 1 to 3.
        deviation: The rough size of its error, which serves until `fit` has learned it.
        unit: Of its components.
        topic: Where its messages come. Unset: its name.
        message_type: Their type.
        fields: The path to each component in a message, or a function from a message to them.
            Unset: ``vector.x`` and so on.
    """
    if not (isinstance(name, str) and re.fullmatch(r'[a-z][a-z0-9_]*', name)) or name in _TAKEN:
        raise EmpiricalKfError(
            f'a sensor cannot be called {name!r:.60}; use a new name of small letters, digits and _'
        )
    columns = [columns] if isinstance(columns, str) else list(columns)
    count, headings = len(columns), {squash(column) for column in columns} - {'', 'time'}
    if not 0 < count == len(headings) <= MAX_COMPONENTS:
        raise EmpiricalKfError(f'{name}: give 1 to {MAX_COMPONENTS} distinct columns, beside time')
    if not 0 < deviation < _LARGEST:
        raise EmpiricalKfError(f'{name}: deviation must be positive, and below {_LARGEST:g}')
    if not re.fullmatch(r'\w+(/msg)?/\w+', message_type):
        raise EmpiricalKfError(f'{name}: write message_type as in geometry_msgs/msg/PointStamped')
    read = None
    paths: tuple[str, ...] = ()
    if callable(fields):
        read = _guarded(fields)
    elif len(paths := (fields,) if isinstance(fields, str) else tuple(fields)) not in (0, count):
        raise EmpiricalKfError(f'{name}: fields needs a path for each of its {count} columns')
    if name not in pose_sensors() and sum(key not in _TAKEN for key in pose_sensors()) == _MOST:
        raise EmpiricalKfError(f'{name}: at most {_MOST} sensors can be added')
    noise = (HEAVY_TAILED.transformed(deviation),) * count
    model = SensorModel(name=name, noise=noise, bias_deviation=(float(deviation),) * count)
    sensor = Sensor(
        name=name,
        meaning=f'{", ".join(columns)} in {unit}',
        source=Source(
            name,
            topic or name,
            '{0}/msg/{2}'.format(*message_type.replace('/msg/', '/').partition('/')),
            f'Correct the fields that add_sensor gives {name}',
            fields=() if read else paths or xyz('vector')[:count],
            read=read,
        ),
        quantities=tuple(Quantity(item, '', METRES if unit == 'm' else None) for item in columns),
        unit=unit,
        sizes=(0.0, _LARGEST),
        pose=PoseSensor(model, function=measure),
    )
    at = next((at for at, old in enumerate(SENSORS) if old.name == name), len(SENSORS))
    SENSORS[at : at + 1] = [sensor]


def load_sensors(paths: Iterable[str]) -> None:
    """Run each of the user's Python files, once in a process. Only ``sensor_files`` leads here."""
    for path in filter(None, paths):
        file = os.path.realpath(os.path.expanduser(path))
        if file in _loaded:
            continue
        module, before = ModuleType(f'empirical_kf_sensors_{len(_loaded)}'), list(SENSORS)
        module.__file__, sys.modules[module.__name__] = file, module
        try:
            exec(compile(Path(file).read_bytes(), file, 'exec', dont_inherit=True), vars(module))
        except Exception as error:
            lines = [
                at.lineno for at in traceback.extract_tb(error.__traceback__) if at.filename == file
            ]
            where = f'{path}, line {lines[-1]}' if lines else path
            raise EmpiricalKfError(
                f'{where}: {type(error).__name__}: {error}; correct it, or sensor_files'
            ) from None
        if before == SENSORS:
            raise EmpiricalKfError(f'{path} adds no sensor; call add_sensor in it')
        _loaded.add(file)


def _guarded(read: Callable[[Any], Sequence[float]]) -> Callable[[Any], Sequence[float]]:
    """Return a reader that fails only as the mapping of messages expects."""

    def attempt(message: Any) -> Sequence[float]:
        try:
            return tuple(np.asarray(read(message), dtype=float).ravel().tolist())
        except Exception as error:
            raise ValueError(f'{type(error).__name__}: {error}') from None

    return attempt
