"""Read and write ROS 2 parameter files, with no ROS installed."""

from __future__ import annotations

import numbers
import sys
from collections.abc import Iterator, Mapping
from typing import Any

import yaml

from empirical_kf.errors import EmpiricalKfError

_SECTION = 'ros__parameters'


def sections(document: Any, source: str) -> list[tuple[str, dict[str, Any]]]:
    """Return each node's name, such as ``/**`` or ``/robot/filter_node``, and its parameters.

    Nested names are joined with dots. A file of bare names and values counts as for every node.
    """
    if document is None:
        raise EmpiricalKfError(f'{source} is empty or cut short: it holds no parameters')
    if not isinstance(document, dict):
        raise EmpiricalKfError(
            f'{source} is cut short or is not a parameter file, which begins with "/**:" and '
            f'"{_SECTION}:"'
        )
    if not _holds_section(document):
        if any(name.startswith('/') or name.endswith('_node') for name in document):
            raise EmpiricalKfError(
                f'{source} is cut short or mistyped: "{_SECTION}:", with two underscores, must '
                "stand under the node's name"
            )
        return [('/**', dict(_flatten(document, '')))]
    return list(_sections(document, '', source))


def all_parameters(document: Any, source: str) -> dict[str, Any]:
    """Return the parameters of all nodes together. Of two with one name, the later holds."""
    return {k: v for _, section in sections(document, source) for k, v in section.items()}


def _holds_section(value: Any) -> bool:
    return isinstance(value, dict) and (
        _SECTION in value or any(map(_holds_section, value.values()))
    )


def _sections(tree: dict[str, Any], node: str, source: str) -> Iterator[tuple[str, dict[str, Any]]]:
    for name, value in tree.items():
        if name == _SECTION and isinstance(value, dict):
            yield node or '/**', dict(_flatten(value, ''))
        elif name == _SECTION:
            raise EmpiricalKfError(
                f'{source} is cut short or mistyped: no "name: value" is indented under {_SECTION}'
            )
        elif _holds_section(value):
            yield from _sections(value, f'{node}/{name.strip("/")}', source)
        else:
            raise EmpiricalKfError(
                f'{source}: {name!r:.60} is outside "{_SECTION}:"; check its indentation'
            )


def _flatten(tree: dict[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    for name, value in tree.items():
        if isinstance(value, dict):
            yield from _flatten(value, f'{prefix}{name}.')
        else:
            yield prefix + name, value


def parameters_to_text(tree: Mapping[str, Any]) -> str:
    """Return nested names and values as a parameter file for every node.

    None and empty lists are left out, because ROS cannot give them a type.
    """
    return ''.join(_lines({'/**': {_SECTION: tree}}, ''))


def _lines(tree: Mapping[str, Any], indent: str) -> Iterator[str]:
    for name, value in tree.items():
        if isinstance(value, Mapping):
            if inner := list(_lines(value, indent + '  ')):
                yield f'{indent}{name}:\n'
                yield from inner
        elif isinstance(value, (str, numbers.Real)):
            yield f'{indent}{name}: {_scalar(value)}\n'
        elif value is not None and len(value):
            yield f'{indent}{name}: [{", ".join(map(_scalar, value))}]\n'


def _scalar(value: Any) -> str:
    if isinstance(value, str):
        return yaml.safe_dump(str(value), default_style='"', width=sys.maxsize).strip()
    if isinstance(value, (bool, numbers.Integral)):
        return str(value).lower()
    # ROS reads a subnormal number as text, and PyYAML an exponent that follows no point.
    text = repr(float(value)) if not 0 < abs(value) < sys.float_info.min else '0.0'
    return text if '.' in text else text.replace('e', '.0e')
