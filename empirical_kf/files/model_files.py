"""Model files: the fields of `Model` as ROS 2 parameters under the prefix ``model``."""

from __future__ import annotations

import dataclasses
import difflib
import functools
import types
import typing
from collections.abc import Collection, Iterable, Mapping
from typing import Any

from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation.declared_settings import Declaration
from empirical_kf.files.atomic import write_text
from empirical_kf.files.parameter_files import all_parameters, parameters_to_text
from empirical_kf.files.safe_yaml import MAX_BYTES, parse_yaml
from empirical_kf.files.text import PathLike, as_path, read_text
from empirical_kf.files.tracks.file_names import sort_files
from empirical_kf.models import Model

FORMAT_VERSION = 1

_HEADING = (
    '# A model for empirical_kf, in SI units. Give it as model_file, or as a parameter file.\n'
)
_REMEDY = 'restore the file, or run fit again'


def load_model(path: PathLike) -> Model:
    """Read a model file."""
    return model_from_text(read_text(path, MAX_BYTES), str(path))


def save_model(model: Model, path: PathLike) -> None:
    """Write a model file, atomically."""
    write_text(path, model_to_text(model))


def model_to_text(model: Model) -> str:
    """Return the contents of a model file, from which `model_from_text` gives an equal model."""
    # Any first part of a YAML file may be valid YAML, so the last line vouches for the rest.
    tree = {**_encode(model, Model), 'complete': True}
    return _HEADING + parameters_to_text({'format_version': FORMAT_VERSION, 'model': tree})


def model_from_text(text: str, source: str = 'model') -> Model:
    """Return the model in the contents of a model file; ``source`` names it in messages."""
    model = model_from_parameters(all_parameters(parse_yaml(text, source), source), source)
    if model is None:
        raise EmpiricalKfError(
            f'{source} has no format_version, so it is cut short or is not a model file; {_REMEDY}'
        )
    return model


def refuse_code(names: Collection[str], source: str) -> None:
    """Raise if a file of parameters is a model file or a track's own, and would have code run."""
    if 'sensor_files' not in names:
        return
    path, is_model = as_path(source), any(map(is_model_parameter, names))
    if is_model or (path.stem.lower() == 'parameters' and sort_files(path.parent)[0]):
        raise EmpiricalKfError(
            f'{source} {"holds a model" if is_model else "is part of a recording"}, so it may not '
            'set sensor_files, which runs code; if you trust that code, give the parameter apart'
        )


def is_model_parameter(name: str) -> bool:
    """Say whether a parameter is one of those that a model file sets."""
    return name == 'format_version' or name.startswith('model.')


def model_from_parameters(
    parameters: Mapping[str, Any], source: str = 'the model in the parameters'
) -> Model | None:
    """Return the model among parameters with dotted names, or None if they hold no part of one."""
    given = {name: value for name, value in parameters.items() if is_model_parameter(name)}
    if not given:
        return None
    version = str(given.pop('format_version', None))
    if version.isdecimal() and (len(version) > 9 or int(version) > FORMAT_VERSION):
        raise EmpiricalKfError(
            f'{source} has format_version {version:.20}, which is newer than the {FORMAT_VERSION} '
            'that this release reads; upgrade empirical_kf, or run fit again'
        )
    if str(given.pop('model.complete', None)).lower() != 'true':
        raise EmpiricalKfError(
            f'{source} is cut short: its last line, "complete: true", is missing; {_REMEDY}'
        )
    if version not in ('1', '1.0'):
        raise EmpiricalKfError(f'{source} has no valid format_version; {_REMEDY}')
    try:
        return _decode(_nest(given).get('model', {}), Model, 'model')
    except EmpiricalKfError as error:
        raise EmpiricalKfError(f'{source}: {error}; {_REMEDY}') from None


@functools.cache
def _field_types(kind: type) -> dict[str, Any]:
    """Return the type of each field, without its ``| None``."""
    hints = typing.get_type_hints(kind)
    return {item.name: _required(hints[item.name]) for item in dataclasses.fields(kind)}


def _required(hint: Any) -> Any:
    is_union = typing.get_origin(hint) in (typing.Union, types.UnionType)
    return typing.get_args(hint)[0] if is_union else hint


def _encode(value: Any, hint: Any) -> Any:
    if value is None:
        return None
    if dataclasses.is_dataclass(value):
        kinds = _field_types(hint)
        return {name: _encode(getattr(value, name), kind) for name, kind in kinds.items()}
    if typing.get_origin(hint) is not tuple:
        return hint(value)
    kind = typing.get_args(hint)[0]
    items = [_encode(item, kind) for item in value]
    if dataclasses.is_dataclass(kind):
        # ROS has no lists of mappings, and an id may not be a valid parameter name.
        return {f'item_{index}': item for index, item in enumerate(items)}
    return items


def _nest(parameters: Mapping[str, Any]) -> dict[str, Any]:
    tree: dict[str, Any] = {}
    for name, value in parameters.items():
        *parents, last = name.split('.')
        branch = tree
        for parent in parents:
            branch = branch.setdefault(parent, {})
            if not isinstance(branch, dict):
                raise EmpiricalKfError(f'{name:.80} lies under a name that has a value')
        if last in branch:
            raise EmpiricalKfError(f'{name:.80} has both a value and parts')
        branch[last] = value
    return tree


def _decode(value: Any, hint: Any, name: str) -> Any:
    is_list = typing.get_origin(hint) is tuple
    kind: Any = typing.get_args(hint)[0] if is_list else hint
    if not dataclasses.is_dataclass(kind):
        return Declaration(kind, (), '', count=-1 if is_list else None).check(name, value)
    if not isinstance(value, dict):
        raise EmpiricalKfError(f'{name} must have named parts under it')
    if is_list:
        keys = [f'item_{index}' for index in range(len(value))]
        if set(keys) != set(value):
            raise EmpiricalKfError(f'{name} must count item_0, item_1 and so on, with no gap')
        return tuple(_decode(value[key], kind, f'{name}.{key}') for key in keys)
    return _construct(value, hint, name)


def _construct(tree: dict[str, Any], kind: Any, name: str) -> Any:
    kinds = _field_types(kind)
    _refuse_unknown(tree, kinds, name)
    for item in dataclasses.fields(kind):
        required = item.default is item.default_factory is dataclasses.MISSING
        if required and item.name not in tree:
            raise EmpiricalKfError(f'{name}.{item.name} is missing')
    values = {key: _decode(value, kinds[key], f'{name}.{key}') for key, value in tree.items()}
    try:
        return kind(**values)
    except EmpiricalKfError as error:
        raise EmpiricalKfError(f'{name}: {error}') from None


def _refuse_unknown(keys: Iterable[str], known: Mapping[str, Any], name: str) -> None:
    for key in keys:
        if key not in known:
            nearest = difflib.get_close_matches(key.lower(), known, n=1)
            guess = f'a misspelling of {nearest[0]}, or ' if nearest else ''
            raise EmpiricalKfError(f'{name}.{key:.60} is unknown: {guess}from a newer release')
