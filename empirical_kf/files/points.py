"""Read anchors and tags, from a table, a YAML file or parameters."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation.labels import Labels
from empirical_kf.estimation.site import MAX_COORDINATE
from empirical_kf.files.parameter_files import sections
from empirical_kf.files.safe_yaml import read_yaml
from empirical_kf.files.settings import InputSettings
from empirical_kf.files.tables.cells import parse_label, parse_number
from empirical_kf.files.tables.columns import ANCHOR, POSITION, TAG_ID, squash
from empirical_kf.files.tables.table import MAX_IDS, Table
from empirical_kf.files.text import PathLike, as_path

Point = tuple[float, float, float]
_Entries = list[tuple[str, Sequence[float]]]

YAML_SUFFIXES = ('.yaml', '.yml', '.json')


def read_anchors(parameters: Mapping[str, Any]) -> dict[str, Point]:
    """Return the anchors of ``anchors_file`` and ``anchor_ids``, in metres in the world frame."""
    given = InputSettings.from_parameters(parameters)
    return _gather('anchor', given.anchors_file, given.anchor_ids, given.anchor_positions)


def read_tags(parameters: Mapping[str, Any]) -> dict[str, Point]:
    """Return the tags of ``tags_file`` and ``tag_ids``, in metres in the body frame."""
    given = InputSettings.from_parameters(parameters)
    return _gather('tag', given.tags_file, given.tag_ids, given.tag_positions)


def read_points(path: PathLike, kind: str, notes: list[str] | None = None) -> dict[str, Point]:
    """Return the points in a file, in its order. ``kind`` is 'anchor' or 'tag'."""
    if as_path(path).suffix.lower() in YAML_SUFFIXES:
        entries = _from_yaml(read_yaml(path), kind, str(path))
    else:
        table = Table(path)
        label, *axes = table.require([ANCHOR if kind == 'anchor' else TAG_ID, *POSITION])
        values, (ids,) = table.read(axes, [label])
        entries = list(zip((ids.names[code] for code in ids.codes), np.transpose(values).tolist()))
        if notes is not None:
            notes += table.notes
    if not entries:
        raise EmpiricalKfError(f'{path} holds no {kind}s; give an id and x, y, z for each')
    return _checked(entries, kind, str(path))


def _gather(kind: str, file: str, ids: Sequence[str], numbers: Sequence[float]) -> dict[str, Point]:
    source = f'parameter {kind}_ids'
    entries = _paired(kind, ids, numbers, source)
    if file:
        entries = [*read_points(file, kind).items(), *entries]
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
    for name, (x, y, z) in entries:
        if not name:
            raise EmpiricalKfError(f'{source}: the {kind} at {x:g}, {y:g}, {z:g} has no id; add it')
        if not all(abs(number) < MAX_COORDINATE for number in (x, y, z)):
            raise EmpiricalKfError(
                f'{source}: {kind} {name!r:.60} is at {x:g}, {y:g}, {z:g}; give finite x, y and z '
                'in metres'
            )
        if points.setdefault(name, (x, y, z)) != (x, y, z):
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
    parameters = {k: v for _, section in sections(document, source) for k, v in section.items()}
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


def _position(value: Any, name: str, kind: str, source: str) -> list[float]:
    if isinstance(value, dict):
        fields = {squash(key): item for key, item in value.items()}
        for key in ('position', 'pos', 'xyz'):
            if key in fields:
                return _position(fields[key], name, kind, source)
        value = [fields.get(axis) for axis in 'xyz']
    if not (isinstance(value, list) and [type(item) for item in value] == [str] * 3):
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
    return numbers
