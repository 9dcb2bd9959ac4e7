"""Gather the parameters of -p and --params-file, as a node would receive them."""

from __future__ import annotations

import argparse
import difflib
import re
from collections.abc import Mapping, Sequence
from typing import Any

from empirical_kf.cli.console import note
from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation.declared_settings import unknown_parameters
from empirical_kf.files import is_model_parameter, load_model, model_from_parameters
from empirical_kf.files.model_files import refuse_code
from empirical_kf.files.parameter_files import sections
from empirical_kf.files.safe_yaml import parse_yaml, read_yaml
from empirical_kf.models import Model
from empirical_kf.ros.arguments import STANDARD
from empirical_kf.ros.settings import GROUPS, KNOWN

_NODES = ('filter_node', 'fleet_node', 'noise_model_node', 'player_node')
_NODE_GROUPS = ('Outputs', *_NODES)
#: `replay` takes output_rate, and gives map_frame to a bag that it writes.
_ONLY_NODES = {name for key in _NODE_GROUPS for name in GROUPS[key].declarations()} - {
    'map_frame',
    'output_rate',
    *(name for key in GROUPS.keys() - _NODE_GROUPS for name in GROUPS[key].declarations()),
}
_ASSIGNMENT = re.compile(r'\s*(?:[\w/]+:(?!=))?([\w.]+)\s*:?=(.*)', re.DOTALL)


def gather(arguments: argparse.Namespace, node: str) -> dict[str, Any]:
    """Return the checked parameters, preferring what files give to ``node``."""
    direct = dict(map(_assignment, arguments.param))
    for message in unknown_parameters([name for name in direct if not _is_known(name)], KNOWN):
        raise EmpiricalKfError(message)
    parameters: dict[str, Any] = {}
    for path in arguments.params_file:
        given = _read_file(path, node, direct)
        if model_from_parameters(given, path) is not None:
            # Parts of two models would not make a model.
            parameters = {k: v for k, v in parameters.items() if not is_model_parameter(k)}
        parameters |= given
    parameters |= {name: _checked(name, value) for name, value in direct.items()}
    parameters = {name: value for name, value in parameters.items() if value is not None}
    for group in GROUPS.values():
        group.from_parameters(parameters)
    note_ignored([name for name in direct if name in _ONLY_NODES], 'on a command, only on a node')
    return parameters


def direct_names(arguments: argparse.Namespace) -> list[str]:
    """Return the names that -p gives, but for those that only a node has."""
    names = dict(map(_assignment, arguments.param))
    return [name for name in names if name not in _ONLY_NODES]


def note_ignored(names: Sequence[str], where: str) -> None:
    """Tell that some parameters have no effect, if there are any."""
    if names:
        note(f'{", ".join(names):.300} {"has" if len(names) == 1 else "have"} no effect {where}')


def read_model(arguments: argparse.Namespace, parameters: Mapping[str, Any]) -> Model | None:
    """Return the model of --model, else that of the parameters, if there is one."""
    if arguments.model == '':
        raise EmpiricalKfError('--model is empty; give a model file, or leave the option out')
    file = arguments.model or parameters.get('model_file')
    ignored = ['model_file'] if parameters.get('model_file', file) != file else []
    ignored += ['model.…'] if file and any(name.startswith('model.') for name in parameters) else []
    note_ignored(ignored, f'beside the model {file}')
    return load_model(file) if file else model_from_parameters(parameters)


def _assignment(text: str) -> tuple[str, Any]:
    match = _ASSIGNMENT.fullmatch(text)
    if not match:
        raise EmpiricalKfError(f'-p {text:.60} is not of the form name:=value, as tag_height:=0.3')
    name, value = match[1], match[2].strip()
    is_list = KNOWN[name].count is not None if name in KNOWN else value.startswith('[')
    if value in ('', 'null', '~'):
        return name, None
    if value[0] in '\'"' or (is_list and re.search('[\'"]', value)):
        return name, parse_yaml(value, f'-p {name}')
    if not is_list:
        return name, value
    # Split here, since YAML would trip on the braces in a topic and the brackets in a path.
    inner = value[1:-1] if value[0] + value[-1] == '[]' else value
    return name, [item.strip() for item in inner.split(',') if item.strip()]


def _is_known(name: str) -> bool:
    return name in KNOWN or is_model_parameter(name) or bool(STANDARD.fullmatch(name))


def _checked(name: str, value: Any) -> Any:
    if name not in KNOWN or value is None:
        return value
    return KNOWN[name].check(name, value)


def _read_file(path: str, node: str, overridden: Mapping[str, Any]) -> dict[str, Any]:
    """Merge a file's sections: ``node``'s own over wildcards, and those over our other nodes'."""
    ranked: dict[int, dict[str, tuple[str, Any]]] = {0: {}, 1: {}, 2: {}}
    every = sections(read_yaml(path), path)
    refuse_code([name for _, section in every for name in section], path)
    has_own = any(owner.rpartition('/')[2] == node for owner, _ in every)
    used = False
    for owner, section in every:
        last = owner.rpartition('/')[2]
        if '*' in last or last in _NODES:
            rank = 1 if '*' in last else 2 if last == node else 0
        elif _is_renamed_node(section):
            rank = 0 if has_own else 2
            note(f'{path}: using the parameters of {owner}, which only a node of that name gets')
        else:
            continue
        used = True
        for name, value in _known_values(path, section, strict='*' not in last).items():
            first, earlier = ranked[rank].setdefault(name, (owner, value))
            if earlier != value and rank and name not in overridden:
                raise EmpiricalKfError(
                    f'{path} gives {first} and {owner} different values of {name}; choose one '
                    f'with -p {name}:=VALUE'
                )
    if not used:
        raise EmpiricalKfError(
            f'{path} has parameters only for {", ".join(owner for owner, _ in every):.200}; put '
            f'ours under "/**:" or "{node}:"'
        )
    return {name: value for found in ranked.values() for name, (_, value) in found.items()}


def _is_renamed_node(section: Mapping[str, Any]) -> bool:
    """Say whether another node's parameters are mostly ours, beyond what any node may have."""
    names = [name for name in section if not (STANDARD.fullmatch(name) or name.endswith('frame'))]
    return 2 * sum(map(_is_known, names)) >= len(names) > 0


def _known_values(path: str, section: Mapping[str, Any], strict: bool) -> dict[str, Any]:
    """Return the checked values. Under a wildcard, a name unlike ours may be another node's."""
    values = {}
    for name, value in section.items():
        if _is_known(name):
            try:
                values[name] = _checked(name, value)
            except EmpiricalKfError as error:
                raise EmpiricalKfError(f'{path}: {error}') from None
            continue
        (message,) = unknown_parameters([name], KNOWN)
        if strict or difflib.get_close_matches(name.lower(), KNOWN, cutoff=0.8):
            raise EmpiricalKfError(f'{path}: {message}')
        note(f'{path}: ignored the {message}')
    return values
