"""Hand parameters to ROS as text, for their declarations to convert. This module needs no ROS.

ROS refuses the list [0, 1.5], reads the id 010 as eight, and knows only UTF-8. As text, the
values reach a node just as they reach `replay`.
"""

from __future__ import annotations

import json
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation.declared_settings import FALSE, TRUE
from empirical_kf.files.model_files import refuse_code
from empirical_kf.files.parameter_files import sections
from empirical_kf.files.safe_yaml import MAX_BYTES, parse_yaml
from empirical_kf.files.text import read_text
from empirical_kf.models.orbit_elements import is_omm

#: Parameters that rclpy reads by itself, and that therefore keep their types.
STANDARD = re.compile(r'use_sim_time|start_type_description_service|qos_overrides\..*')
#: For each parameter file, the names that it gives to each node.
Files = dict[str, dict[str, list[str]]]


def as_text(arguments: Sequence[str], folder: str) -> tuple[list[str], Files]:
    """Return the command line for rclpy, with copies of its parameter files in ``folder``."""
    result = list(arguments)
    files: Files = {}
    for index in range(1, len(arguments)):
        flag, argument = arguments[index - 1 : index + 1]
        if flag == '--params-file':
            nodes = _read(argument)
            files[argument] = {node: list(values) for node, values in nodes.items()}
            document = {node: {'ros__parameters': values} for node, values in nodes.items()}
            result[index] = str(Path(folder, f'{index}.yaml'))
            Path(result[index]).write_text(json.dumps(document, ensure_ascii=False), 'utf-8')
        elif flag in ('-p', '--param'):
            result[index] = _assignment(argument)
    return result, files


def values_for(path: str, node: str) -> dict[str, Any]:
    """Return what a parameter file sets for the node with this full name."""
    matching = [values for name, values in _read(path).items() if is_for(name, node)]
    merged = {name: value for values in matching for name, value in values.items()}
    return {name: value for name, value in merged.items() if value != ''}


def is_for(section: str, node: str) -> bool:
    """Say whether a section's name, which may hold wildcards, matches a node's full name."""
    parts = {'**': r'(/\w+)*', '*': r'/\w+'}
    words = section.strip('/').split('/')
    return bool(re.fullmatch(''.join(parts.get(w, '/' + re.escape(w)) for w in words), node))


def _read(path: str) -> dict[str, dict[str, Any]]:
    # launch_ros writes its lists with this tag.
    text = read_text(path, MAX_BYTES).replace('!!python/tuple', '')
    nodes: dict[str, dict[str, Any]] = {}
    for node, values in sections(parse_yaml(text, path), path):
        nodes.setdefault(node, {}).update(
            (name, _value(name, value, path)) for name, value in values.items()
        )
    refuse_code([name for values in nodes.values() for name in values], path)
    return nodes


def _assignment(argument: str) -> str:
    name, found, text = argument.partition(':=')
    if not found:
        raise EmpiricalKfError(f'-p {argument:.60} is not of the form name:=value')
    value: Any = text.strip()
    if value.startswith(('"', "'", '["', "['")):
        value = parse_yaml(value, f'-p {name}')
    elif value.startswith('[') and value.endswith(']') and not is_omm(value):
        # Split here, since YAML would trip on the braces in a topic and the brackets in a path.
        value = [item.strip().strip('\'"') for item in value[1:-1].split(',') if item.strip()]
    value = _value(name.rpartition(':')[2], value, '-p')
    return f'{name}:={json.dumps(value, ensure_ascii=False)}'


def _value(name: str, value: Any, source: str) -> Any:
    """Return text, or a list of texts. Empty text stands for a value that is left unset."""
    if isinstance(value, list):
        if not all(isinstance(item, str) for item in value):
            raise EmpiricalKfError(f'{source}: {name} must be a flat list, such as [1, 2, 3]')
        return value or ''
    if value and STANDARD.fullmatch(name):
        if name.startswith('qos_overrides'):
            return int(value) if value.isdecimal() else value
        if value.lower() not in TRUE + FALSE:
            raise EmpiricalKfError(f'{source}: {name} must be true or false, not {value!r:.60}')
        return value.lower() in TRUE
    return value or ''
