"""Typed memory: the numbers that a model keeps beside the Gaussian, in each hypothesis.

They lie in the same flat array as the mean and the covariance. So a snapshot of the filter is one
copy, and the compiled kernel reads them through a struct that is derived from the class.
"""

from __future__ import annotations

import math
from typing import Any, ClassVar, Protocol

import numpy as np

from empirical_kf.arrays import Array


class Owner(Protocol):
    """One hypothesis, whose ``data`` has shape (size,), or a bank of them, shape (h, size)."""

    data: Array
    offsets: dict[type[Memory], int]


class Field:
    """A number, or an array of the given shape, in a `Memory`.

    A ``mode`` is a discrete assumption. Hypotheses that differ in one are never merged.
    """

    def __init__(self, *shape: int, initial: Any = 0.0, mode: bool = False) -> None:
        self.shape, self.initial, self.size = shape, initial, math.prod(shape)
        self.offset, self.mode = 0, mode

    def __get__(self, memory: Memory, owner: type | None = None) -> Any:
        start = memory._start + self.offset
        if not self.shape:
            return memory._data.T[start]
        view = memory._data[..., start : start + self.size]
        return view if len(self.shape) == 1 else view.reshape(*view.shape[:-1], *self.shape)

    def __set__(self, memory: Memory, value: Any) -> None:
        if self.shape:
            self.__get__(memory)[...] = value
        else:
            memory._data[..., memory._start + self.offset] = value


class Memory:
    """A view of named `Field`s in a hypothesis. In a bank, each gains a first axis over them."""

    __slots__ = ('_data', '_start')
    fields: ClassVar[dict[str, Field]]
    dtype: ClassVar[np.dtype]

    def __init_subclass__(cls) -> None:
        cls.fields = {name: item for name, item in vars(cls).items() if isinstance(item, Field)}
        cls.dtype = np.dtype([(name, float, item.shape) for name, item in cls.fields.items()])
        offset = 0
        for item in cls.fields.values():
            item.offset, offset = offset, offset + item.size

    def __init__(self, owner: Owner) -> None:
        self._data, self._start = owner.data, owner.offsets[type(self)]

    def reset(self) -> None:
        """Give every field its initial value."""
        for item in self.fields.values():
            item.__set__(self, item.initial)
