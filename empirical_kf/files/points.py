"""Read anchors and tags, from a table, a YAML file or parameters."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from empirical_kf.columns import ANCHOR, DEVIATION, HEIGHT, POSITION, TAG_ID, squash
from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation.inputs.labels import Labels
from empirical_kf.estimation.recording import Points, Surveyed
from empirical_kf.estimation.site import MAX_COORDINATE
from empirical_kf.files.parameter_files import all_parameters
from empirical_kf.files.safe_yaml import read_yaml
from empirical_kf.files.settings import InputSettings, column_names
from empirical_kf.files.tables.cells import parse_label, parse_number
from empirical_kf.files.tables.table import MAX_IDS, Table
from empirical_kf.files.text import PathLike, as_path

Point = tuple[float, ...]
_Entries = list[tuple[str, Sequence[float]]]

YAML_SUFFIXES = ('.yaml', '.yml', '.json')
#: The keys of an entry that has no height under any name.
_PLANAR = {'x', 'y', 'id', 'anchor', 'anchorid', 'name'}


class _Flat(tuple[float, ...]):
    """The x, y, 0 of an anchor that was given with no z."""


class _FlatSurveyed(Surveyed):
    """The same, with standard deviations."""


def is_flat(anchors: Points) -> bool:
    """Say whether anchors were given with no z, so that ``tag_height`` is 0 unless it is set."""
    return any(isinstance(point, (_Flat, _FlatSurveyed)) for point in anchors.values())


def read_anchors(parameters: Mapping[str, Any]) -> dict[str, Point]:
    """Return the anchors of ``anchors_file`` and ``anchor_ids``, in metres in the world frame."""
    given = InputSettings.from_parameters(parameters)
    return _gather(
        'anchor',
        given.anchors_file,
        given.anchor_ids,
        given.anchor_positions,
        column_names(parameters),
    )


def read_tags(parameters: Mapping[str, Any]) -> dict[str, Point]:
    """Return the tags of ``tags_file`` and ``tag_ids``, in metres in the body frame."""
    given = InputSettings.from_parameters(parameters)
    return _gather(
        'tag', given.tags_file, given.tag_ids, given.tag_positions, column_names(parameters)
    )


def read_points(
    path: PathLike, kind: str, notes: list[str] | None = None, names: Sequence[str] = ()
) -> dict[str, Point]:
    """Return the points in a file, in its order. ``kind`` is 'anchor' or 'tag'.

    ``names`` are the ``column_names``.
    """
    if as_path(path).suffix.lower() in YAML_SUFFIXES:
        entries = _from_yaml(read_yaml(path), kind, str(path))
    else:
        table = Table(path).renamed(names)
        entries = _from_table(table, kind)
        if notes is not None:
            notes += table.notes
    if not entries:
        raise EmpiricalKfError(f'{path} holds no {kind}s; give an id and x, y, z for each')
    flat = [name for name, point in entries if isinstance(point, (_Flat, _FlatSurveyed))]
    if 0 < len(flat) < len(entries):
        raise EmpiricalKfError(
            f'{path}: {kind} {flat[0]!r:.60} has no z, unlike others; give it for all or for none'
        )
    return _checked(entries, kind, str(path))


def _from_table(table: Table, kind: str) -> _Entries:
    if not table.header:
        raise table.lacks('no header', [kind, *'xyz'])
    label, *axes = table.require(
        [ANCHOR, *POSITION[:2]] if kind == 'anchor' else [TAG_ID, *POSITION]
    )
    deviations = {}
    if kind == 'anchor':
        axes += filter(None, [table.find(HEIGHT)])
        deviations = {at: found for at, item in enumerate(DEVIATION) if (found := table.find(item))}
    values, (ids,) = table.read([*axes, *deviations.values()], [label])
    places, spreads = np.transpose(values[: len(axes)]), np.zeros((len(ids.codes), 3))
    for at, column in zip(deviations, values[len(axes) :]):
        spreads[:, at] = np.where(np.isnan(column), 0.0, column)
    if not np.all((spreads >= 0) & (spreads < MAX_COORDINATE)):
        raise table.error(
            'a standard deviation is negative or infinite; give metres, or 0 if it is exact'
        )
    if kind == 'anchor' and np.isnan(places[:, 2:]).all():
        used = {column.index for column in (label, *axes, *deviations.values())}
        for at, heading in enumerate(table.header):
            # A height under a heading that is not known must not pass for a flat site.
            if at not in used and re.match(r'z\b|z_|.*[ _.]z$', heading, re.I):
                raise table.error(f'it has no column z; if {heading!r:.40} is it, rename it')
        places = places[:, :2]
    return [
        (ids.names[code], _point(place, spread if deviations else None))
        for code, place, spread in zip(ids.codes, places.tolist(), spreads.tolist())
    ]


def _point(place: Sequence[float], deviation: Sequence[float] | None = None) -> Point:
    if len(place) == 2:
        place = (*place, 0.0)
        return _Flat(place) if deviation is None else _FlatSurveyed(place, deviation)
    return tuple(place) if deviation is None else Surveyed(place, deviation)


def _gather(
    kind: str, file: str, ids: Sequence[str], numbers: Sequence[float], names: Sequence[str]
) -> dict[str, Point]:
    source = f'parameter {kind}_ids'
    entries = _paired(kind, ids, numbers, source)
    if file:
        entries = [*read_points(file, kind, names=names).items(), *entries]
        source = f'{file} with {source}'
    return _checked(entries, kind, source)


def _paired(kind: str, ids: Sequence[str], numbers: Sequence[float], source: str) -> _Entries:
    if len(numbers) != 3 * len(ids):
        raise EmpiricalKfError(
            f'{source}: {len(ids)} ids need {3 * len(ids)} numbers in {kind}_positions, x, y and z '
            f'for each, not {len(numbers)}'
        )
    return [(parse_label(name), numbers[3 * at : 3 * at + 3]) for at, name in enumerate(ids)]


def _checked(entries: _Entries, kind: str, source: str) -> dict[str, Point]:
    points: dict[str, Point] = {}
    for name, point in entries:
        x, y, z = point
        if not name:
            raise EmpiricalKfError(f'{source}: the {kind} at {x:g}, {y:g}, {z:g} has no id; add it')
        if not all(abs(number) < MAX_COORDINATE for number in (x, y, z)):
            raise EmpiricalKfError(
                f'{source}: {kind} {name!r:.60} is at {x:g}, {y:g}, {z:g}; give finite x, y and z '
                'in metres'
            )
        if points.setdefault(name, point if isinstance(point, tuple) else (x, y, z)) != (x, y, z):
            raise EmpiricalKfError(
                f'{source}: {kind} {name!r:.60} is given twice, at different places; keep one'
            )
        if len(points) > MAX_IDS:
            raise EmpiricalKfError(f'{source}: too many {kind}s; the limit is {MAX_IDS}')
    try:
        Labels(points)
    except EmpiricalKfError as error:
        raise EmpiricalKfError(f'{source}: {error}') from None
    return points


def _from_yaml(document: Any, kind: str, source: str) -> _Entries:
    """Take a mapping from id to position, a list of entries with ids, or a parameter file."""
    if isinstance(document, dict):
        listed = next((key for key in document if squash(key) == f'{kind}s'), None)
        if listed is not None:
            document = document[listed]
        elif f'{kind}_ids' in document or 'ros__parameters' in repr(document):
            return _from_parameter_file(document, kind, source)
    if isinstance(document, dict):
        pairs = list(document.items())
    elif isinstance(document, list):
        pairs = [_split_entry(entry, kind) for entry in document]
    else:
        return []
    return [(parse_label(name), _position(value, name, kind, source)) for name, value in pairs]


def _from_parameter_file(document: Any, kind: str, source: str) -> _Entries:
    parameters = all_parameters(document, source)
    prefix = f'{kind}s.'
    if any(name.startswith(prefix) for name in parameters):
        tree = {k.removeprefix(prefix): v for k, v in parameters.items() if k.startswith(prefix)}
        return _from_yaml(tree, kind, source)
    try:
        given = InputSettings.from_parameters(parameters)
    except EmpiricalKfError as error:
        raise EmpiricalKfError(f'{source}: {error}') from None
    return _paired(kind, getattr(given, f'{kind}_ids'), getattr(given, f'{kind}_positions'), source)


def _split_entry(entry: Any, kind: str) -> tuple[str, Any]:
    """Return the id and the position in one entry of a list."""
    name, position = None, entry
    if isinstance(entry, dict):
        fields = {squash(key): value for key, value in entry.items()}
        name = next(
            (fields[key] for key in ('id', kind, f'{kind}id', 'name') if key in fields), None
        )
        if name is None and len(entry) == 1:
            ((name, position),) = entry.items()
    elif isinstance(entry, list) and len(entry) == 4:
        name, *position = entry
    return name if isinstance(name, str) else '', position


def _position(value: Any, name: str, kind: str, source: str) -> Point:
    if isinstance(value, dict):
        fields = {squash(key): item for key, item in value.items()}
        for key in ('position', 'pos', 'xyz'):
            if key in fields:
                return _position(fields[key], name, kind, source)
        value = [fields.get(axis) for axis in ('xyz' if len(fields.keys() - _PLANAR) else 'xy')]
    sizes = (2, 3) if kind == 'anchor' else (3,)
    if not (isinstance(value, list) and len(value) in sizes and set(map(type, value)) == {str}):
        raise EmpiricalKfError(
            f'{source}: {kind} {name!r:.60} needs three coordinates; write {kind}s as '
            f'"{kind}s: {{A0: [0.0, 0.0, 2.5]}}"'
        )
    numbers = []
    for item in value:
        try:
            numbers.append(parse_number(item))
        except ValueError:
            numbers.append(math.nan)
        if math.isnan(numbers[-1]):
            raise EmpiricalKfError(
                f'{source}: {kind} {name!r:.60} has the coordinate {item!r:.40}; write it in '
                'metres, as 1.25'
            )
    return _point(numbers)
