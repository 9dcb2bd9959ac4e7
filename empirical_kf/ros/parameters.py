"""Check a node's parameters, declare them, and point out those that go unused."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

from rcl_interfaces.msg import ParameterDescriptor
from rclpy.node import Node

from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation.declared_settings import Declared, unknown_parameters
from empirical_kf.estimation.recording import Points
from empirical_kf.estimation.settings import Settings
from empirical_kf.files import is_model_parameter, load_model, model_from_parameters
from empirical_kf.files.points import is_flat
from empirical_kf.files.settings import InputSettings
from empirical_kf.messages import MessageSettings
from empirical_kf.models import Model
from empirical_kf.ros.arguments import STANDARD, Files, is_for
from empirical_kf.ros.settings import KNOWN


def declare(node: Node, groups: Sequence[type[Declared]], live: Collection[str]) -> dict[str, Any]:
    """Declare the shared groups and ``groups``, and return the values that were given.

    Only the names in ``live`` can be changed while the node runs. `changes` sees to that, since a
    read-only parameter would refuse its own value from `ros2 param load`. What is unset is empty
    text, which `ros2 param dump` and `load` carry unchanged.
    """
    # rclpy has no public way to list overrides without declaring each with the type it came in.
    given = checked({name: item.value for name, item in node._parameter_overrides.items()})
    every: list[type[Declared]] = [Settings, InputSettings, MessageSettings, *groups]
    for group in every:
        group.from_parameters(given)
        for name, item in group.declarations().items():
            descriptor = ParameterDescriptor(
                description=item.help + (f' [{item.unit}]' if item.unit else ''),
                dynamic_typing=True,
                additional_constraints='' if name in live else 'Fixed once the node has started.',
            )
            value = given.get(name, item.default)
            value = (list(value) or None) if isinstance(value, tuple) else value
            node.declare_parameter(name, '' if value is None else value, descriptor, True)
    return given


def changes(node: Node, requested: Sequence[Any], live: Collection[str]) -> dict[str, Any]:
    """Return the values that a request alters, or raise if one of them is not in ``live``."""
    changed = {}
    for item in requested:
        name = item.name
        if name in KNOWN and node.has_parameter(name):
            is_same = checked({name: item.value}) == checked({name: node.get_parameter(name).value})
            if not is_same and name not in live:
                raise EmpiricalKfError(
                    f'{name} is fixed once the node has started; start it again with the new value'
                )
            # The same path is read again, since the file may have been written anew.
            if not is_same or (name in ('model_file', 'anchors_file') and name in live):
                changed[name] = item.value
    return changed


def checked(values: Mapping[str, Any]) -> dict[str, Any]:
    """Return the values in their declared types, without those that are unset."""
    return {
        name: KNOWN[name].check(name, value) if name in KNOWN else value
        for name, value in values.items()
        if value is not None and value != ''
    }


def complaints(node: Node, given: Mapping[str, Any], files: Files) -> Iterator[str]:
    """Yield a sentence for each misspelt name, and for each file that is not for this node."""
    others = [name for name in given if not (STANDARD.fullmatch(name) or is_model_parameter(name))]
    yield from unknown_parameters(others, [*KNOWN, 'use_sim_time'])
    own = node.get_fully_qualified_name()
    for path, nodes in files.items():
        missed = [
            name
            for name, names in nodes.items()
            if not is_for(name, own) and any(item in KNOWN for item in names)
        ]
        matched = [name for name in nodes if is_for(name, own)]
        # Beside a wildcard, a section of our own name in another namespace is still a mistake.
        is_near = any(name.rpartition('/')[2] == node.get_name() for name in missed)
        if missed and (not matched or (is_near and all('*' in name for name in matched))):
            yield (
                f'{path} has parameters under {", ".join(missed):.200}, which this node, '
                f'{own}, does not get; put them under "/**:"'
            )


def given_model(values: Mapping[str, Any]) -> tuple[Model | None, str]:
    """Return the model of ``model_file``, or else of the parameters, and where it came from."""
    if path := values.get('model_file'):
        return load_model(path), path
    model = model_from_parameters(values)
    return model, 'built in' if model is None else 'parameters'


def with_flat_site(values: Mapping[str, Any], anchors: Points) -> dict[str, Any]:
    """Return the values, with a ``tag_height`` of 0 if it is unset and the anchors have no z."""
    return {'tag_height': 0.0, **values} if is_flat(anchors) else dict(values)


def require_frame(name: str, value: str) -> str:
    """Return a frame's name as tf2 wants it, with no leading slash."""
    if not value.strip('/ '):
        raise EmpiricalKfError(f'parameter {name} must name a frame')
    return value.lstrip('/')
