"""Declare a setting once, and build checked settings from names and values."""

from __future__ import annotations

import dataclasses
import difflib
import math
import numbers
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

from empirical_kf.errors import EmpiricalKfError

_Group = TypeVar('_Group', bound='Declared')
#: How ROS 2 lets a flag be written.
TRUE, FALSE = ('true', 'yes', 'y', 'on'), ('false', 'no', 'n', 'off')


@dataclass(frozen=True)
class Declaration:
    """One setting. ``kind`` is the type of its value, or of its items when ``count`` is given.

    ``count`` is the length of a list; a negative one allows any multiple of its size.
    """

    kind: type
    default: Any
    help: str
    unit: str = ''
    bounds: tuple[float, float] = (-math.inf, math.inf)
    choices: tuple[str, ...] = ()
    count: int | None = None

    def check(self, name: str, value: Any) -> Any:
        """Return ``value`` as this setting's type, or raise with what is wanted."""
        if value is None and self.default is None:
            return None
        if self.count is None:
            return self._check_item(name, value)
        if isinstance(value, (str, bytes, Mapping)) or not isinstance(value, Iterable):
            value = [value]
        items = tuple(self._check_item(name, item) for item in value)
        if not items and not self.default:
            return self.default
        if len(items) != self.count and (self.count > 0 or len(items) % self.count):
            wanted = self.count if self.count > 0 else f'a multiple of {-self.count}'
            raise EmpiricalKfError(f'parameter {name} needs {wanted} values, not {len(items)}')
        return items

    def _check_item(self, name: str, value: Any) -> Any:
        try:
            item = _convert(self.kind, value)
        except (ValueError, OverflowError):
            wanted = {float: 'a number', int: 'a whole number', bool: 'true or false'}
            raise EmpiricalKfError(
                f'parameter {name} must be {wanted.get(self.kind, "text")}, not {value!r:.60}'
            ) from None
        if self.choices and item not in self.choices:
            raise EmpiricalKfError(
                f'parameter {name} must be one of {", ".join(self.choices)}, not {item!r:.60}'
            )
        low, high = self.bounds
        if self.kind in (int, float) and not low <= item <= high:
            raise EmpiricalKfError(
                f'parameter {name} is {item:g}; give a value from {low:g} to {high:g} {self.unit}'
            )
        return item


def _convert(kind: type, value: Any) -> Any:
    if kind is bool:
        return (*TRUE, *FALSE).index(str(value).lower()) < len(TRUE)
    if isinstance(value, bool) or not isinstance(value, (str, numbers.Real)):
        raise ValueError
    if kind is str:
        return str(value)
    number = float(value)
    if not math.isfinite(number) or (kind is int and not number.is_integer()):
        raise ValueError
    return kind(number)


def setting(
    kind: type,
    default: Any,
    help: str,
    *,
    unit: str = '',
    bounds: tuple[float, float] = (-math.inf, math.inf),
    choices: tuple[str, ...] = (),
    count: int | None = None,
) -> Any:
    """Declare a field of a frozen dataclass that derives from `Declared`."""
    declaration = Declaration(kind, default, help, unit, bounds, choices, count)
    return dataclasses.field(default=default, metadata={'declaration': declaration})


@dataclass(frozen=True)
class Declared:
    """Base of a group of settings, which checks and converts each value."""

    def __post_init__(self) -> None:
        for name, declaration in self.declarations().items():
            object.__setattr__(self, name, declaration.check(name, getattr(self, name)))

    @classmethod
    def declarations(cls) -> dict[str, Declaration]:
        """Return this group's settings by name."""
        return {item.name: item.metadata['declaration'] for item in dataclasses.fields(cls)}

    @classmethod
    def from_parameters(cls: type[_Group], parameters: Mapping[str, Any]) -> _Group:
        """Build the group from those of ``parameters`` that belong to it."""
        return cls(**{name: parameters[name] for name in cls.declarations() if name in parameters})


def unknown_parameters(names: Iterable[str], known: Iterable[str]) -> list[str]:
    """Return a message for each name that is not known, suggesting the nearest that is."""
    choices = sorted(known)
    messages = []
    for name in names:
        if name not in choices:
            nearest = difflib.get_close_matches(name.lower(), choices, n=1, cutoff=0.5)
            remedy = f'did you mean {nearest[0]}?' if nearest else 'see docs/parameters.md'
            messages.append(f'unknown parameter {name}; {remedy}')
    return messages
