"""Declare a user's own sensor, and run the files that do."""

from __future__ import annotations

import numbers
import os
import re
import signal
import sys
import traceback
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from empirical_kf.arrays import Array
from empirical_kf.columns import METRES, PASCALS, RADIANS, Quantity, Units, split_unit, squash
from empirical_kf.errors import EmpiricalKfError
from empirical_kf.fields import PATH, getter
from empirical_kf.models.builtin import HEAVY_TAILED
from empirical_kf.models.parameters import SensorModel
from empirical_kf.models.tuning import PoseSensor
from empirical_kf.sensors.catalogue import SENSORS, declared, pose_functions, sources
from empirical_kf.sensors.declaration import Sensor, Source, xyz
from empirical_kf.sensors.pose import MAX_COMPONENTS, POSE_BLOCKS

#: The built-in sensors and their topics, a track folder's other tables, and the filter's status.
#: Users have added these themselves before they were built in, and theirs take their place.
_TAKEN = {
    *(declared().keys() | sources().keys()) - {'vio', 'map_pose', 'navsat'},
    *(stem for sensor in SENSORS for stem in sensor.files.split()),
    *('ranges', 'sensors', 'reference', 'references', 'anchors', 'tags', 'truth', 'movement'),
    *('parameters', 'anchor_ranges', 'gravity', 'inertial', 'filter'),
}
_MOST = len(POSE_BLOCKS) - len(pose_functions())
#: The greatest plausible size of a reading.
_LARGEST = 1e9
_VECTOR = 'geometry_msgs/msg/Vector3Stamped'
_TOPIC = re.compile(r'(~?/)?[A-Za-z_]\w*(/[A-Za-z_]\w*)*', re.ASCII)
#: The name in each call of `add_sensor` so far, and those of each file that has been run.
_added: list[str] = []
_loaded: dict[str, list[str]] = {}


def add_sensor(
    name: str,
    measure: Callable[[Array, Array], Array],
    columns: Sequence[str],
    deviation: float | Sequence[float],
    *,
    unit: str = 'm',
    topic: str = '',
    message_type: str = _VECTOR,
    fields: Sequence[str] | Callable[[Any], Sequence[float]] = (),
    covariance: str | Callable[[Any], ArrayLike] = '',
) -> None:
    """Declare a sensor for the rest of this process, in place of any that was added by that name.

    Args:
        name: That of its readings, of its table in a track folder, and of its part of a model.
        measure: From positions (k, 3) and body-to-world rotation matrices (k, 3, 3) to what it
            would read with no error, (k, m).
        columns: The headings of its m components, of which there are 1 to 6.
        deviation: The rough size of its error, or of each component's. It serves until `fit` has
            learned that.
        unit: Of its components.
        topic: Where its messages come. Unset: its name.
        message_type: Their type.
        fields: The path to each component in a message, or a function from a message to them.
            Unset: ``vector.x`` and so on or, for over three, ``data[0]`` of a Float64MultiArray.
        covariance: The path to their covariance in a message, m by m in row order, or a function
            from a message to it. Unset: a message has none.
    """
    if not (isinstance(name, str) and re.fullmatch(r'[a-z][a-z0-9_]*', name)):
        raise EmpiricalKfError(
            f'a sensor cannot be called {name!r:.60}; use small letters, digits and _'
        )
    if name in _TAKEN:
        raise EmpiricalKfError(f'the name {name!r} has a built-in meaning; choose another')
    if not callable(measure):
        raise EmpiricalKfError(f'{name}: measure must be a function of position and rotation')
    columns = [split_unit(column)[0] for column in _texts(columns)]
    count, headings = len(columns), {squash(column) for column in columns} - {'', 'time'}
    if not 0 < count == len(headings) <= MAX_COMPONENTS:
        raise EmpiricalKfError(f'{name}: give 1 to {MAX_COMPONENTS} distinct columns, beside time')
    sizes = [*deviation] if isinstance(deviation, Iterable) else [deviation] * count
    if len(sizes) != count or not all(
        isinstance(size, numbers.Real) and 0 < size < _LARGEST for size in sizes
    ):
        raise EmpiricalKfError(
            f'{name}: deviation must be one positive number, below {_LARGEST:g}, or one for each '
            'column'
        )
    if covariance and not (callable(covariance) or PATH.fullmatch(str(covariance))):
        raise EmpiricalKfError(f'{name}: covariance needs a path such as pose.covariance')
    if topic and not _TOPIC.fullmatch(str(topic)):
        raise EmpiricalKfError(f'{name}: write topic with letters, digits, _ and /, as in gnss/fix')
    if not re.fullmatch(r'\w+(/msg)?/\w+', str(message_type)):
        raise EmpiricalKfError(f'{name}: write message_type as in geometry_msgs/msg/PointStamped')
    usual = xyz('vector')[:count]
    if count > 3:
        usual = tuple(f'data[{index}]' for index in range(count))
        message_type = 'std_msgs/msg/Float64MultiArray' if message_type == _VECTOR else message_type
    paths = () if callable(fields) else _texts(fields) or usual
    if paths and not (len(paths) == count and all(map(PATH.fullmatch, paths))):
        raise EmpiricalKfError(
            f'{name}: fields needs a path such as point.x or data[0] for each of its columns, '
            f'{", ".join(columns)}'
        )
    if name not in pose_functions() and len(pose_functions()) == len(POSE_BLOCKS):
        raise EmpiricalKfError(f'{name}: at most {_MOST} sensors can be added')
    deviations = tuple(map(float, sizes))
    noise = tuple(map(HEAVY_TAILED.transformed, deviations))
    model = SensorModel(name=name, noise=noise, bias_deviation=deviations)
    pose = PoseSensor(model, function=measure, deviations=deviations)
    if covariance and isinstance(covariance, str):
        covariance = getter(covariance)
    sensor = Sensor(
        name=name,
        meaning=f'{", ".join(columns)} in {unit}',
        source=Source(
            name,
            topic or name,
            '{0}/msg/{2}'.format(*message_type.replace('/msg/', '/').partition('/')),
            f'Correct the fields that add_sensor gives {name}',
            fields=paths,
            read=_guarded(fields) if callable(fields) else None,
            read_covariance=_guarded(covariance) if callable(covariance) else None,
        ),
        quantities=tuple(Quantity(item, '', _units(unit)) for item in columns),
        unit=unit,
        sizes=(0.0, _LARGEST),
        pose=replace(pose, places_body=_shows_position(pose)),
        covariance=tuple(columns),
    )
    at = next((at for at, old in enumerate(SENSORS) if old.name == name), len(SENSORS))
    SENSORS[at : at + 1] = [sensor]
    _added.append(name)


def load_sensors(paths: Iterable[str]) -> None:
    """Run each of the user's Python files, once in a process. Only ``sensor_files`` leads here."""
    files = {os.path.realpath(os.path.expanduser(path)): path for path in paths if path}
    adders: dict[str, str] = {}
    for file, path in files.items():
        if file not in _loaded:
            _loaded[file] = _run(file, path)
        for name in _loaded[file]:
            if name in adders:
                raise EmpiricalKfError(
                    f'the sensor {name} is added by {adders[name]}, and again by {path}; rename one'
                )
            adders[name] = path


def _run(file: str, path: str) -> list[str]:
    """Run the file that the user called ``path``, and return the names that it adds."""
    try:
        code = Path(file).read_bytes()
    except OSError as error:
        raise EmpiricalKfError(
            f'cannot read {file}: {error.strerror}; check sensor_files, whose paths are relative '
            'to the current folder'
        ) from None
    module, first = ModuleType(f'empirical_kf_sensors_{len(_loaded)}'), len(_added)
    module.__file__, sys.modules[module.__name__] = file, module
    try:
        exec(compile(code, file, 'exec', dont_inherit=True), vars(module))
    except (Exception, SystemExit) as error:
        # A signal's handler may exit too, while the file runs.
        if isinstance(error, SystemExit) and error.code == 128 + signal.SIGTERM:
            raise
        frames = traceback.extract_tb(error.__traceback__)
        lines = [at.lineno for at in frames if at.filename == file]
        where = f'{path}, line {lines[-1]}' if lines else path
        cause = f'{type(error).__name__}: {error}; correct it, or sensor_files'
        raise EmpiricalKfError(
            f'{where}: {error if isinstance(error, EmpiricalKfError) else cause}'
        ) from None
    if len(_added) == first:
        raise EmpiricalKfError(f'{path} adds no sensor; call add_sensor at its top level')
    return _added[first:]


def _shows_position(sensor: PoseSensor) -> bool:
    """Say whether a function's values change with x and with y, independently, at some place."""
    places = [0.7, 1.3, 0.4] + 1e-3 * np.eye(3, k=-1)
    try:
        with np.errstate(all='ignore'):
            values = sensor.measure(places, np.tile(np.eye(3), (3, 1, 1)))
            return bool(np.linalg.matrix_rank(values[1:] - values[0], tol=1e-9) == 2)
    except Exception:  # The filter reports a function that fails.
        return False


def _texts(given: Sequence[str]) -> tuple[str, ...]:
    """Return the items of a list, or of a text with commas."""
    items = given.split(',') if isinstance(given, str) else given
    return tuple(str(item).strip() for item in items)


def _units(unit: str) -> Units | None:
    """Return the units that a heading may name, in terms of a sensor's own."""
    own = squash(unit)
    known = next((units for units in (METRES, RADIANS, PASCALS) if own in units), {own: 1.0})
    return {name: size / known[own] for name, size in known.items()} if own else None


def _guarded(read: Callable[[Any], Any]) -> Callable[[Any], Sequence[float]]:
    """Return a reader that fails only as the mapping of messages expects."""

    def attempt(message: Any) -> Sequence[float]:
        try:
            return tuple(np.asarray(read(message), dtype=float).ravel().tolist())
        except Exception as error:
            raise ValueError(f'{type(error).__name__}: {error}') from None

    return attempt
