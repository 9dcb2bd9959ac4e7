"""Tune a few numbers by replaying: a compass search, which needs no smooth loss."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from empirical_kf.learning.result import Progress


@dataclass(frozen=True)
class Knob:
    """A number to tune, by factors, or by adding multiples of ``step`` if that is given.

    Attributes:
        start: The first value, and the one that it is drawn back to.
        low: The least value.
        high: The greatest value.
        power: The power of a common factor on all deviations that this number takes: 1 for a
            deviation, 2 for a variance, 0 for the rest.
        step: The size of a first step, for a number that may be zero or negative.
    """

    start: float
    low: float
    high: float
    power: int = 0
    step: float | None = None

    def value(self, position: float) -> float:
        """Return the value ``position`` first steps from the start. A step doubles a deviation."""
        if self.step is None:
            value = self.start * 2.0 ** (position * max(self.power, 1))
        else:
            value = self.start + position * self.step
        return min(max(value, self.low), self.high)


def search(
    loss: Callable[[dict[str, float]], float],
    knobs: Mapping[str, Knob],
    *,
    stiffness: float = 0.0,
    steps: tuple[float, ...] = (1.0, 1.0, 0.5, 0.25),
    progress: Progress | None = None,
) -> dict[str, float]:
    """Return the values with the least loss plus ``stiffness`` times the squared steps taken.

    Each sweep tries every knob, and all deviations together: that changes the covariance and hardly
    the estimate, so no single knob finds it.
    """
    directions = list(np.eye(len(knobs)))
    together = np.array([float(knob.power > 0) for knob in knobs.values()])
    if together.sum() > 1:
        directions.append(together)
    seen: dict[tuple[float, ...], float] = {}

    def values(position: np.ndarray) -> dict[str, float]:
        return {name: knob.value(at) for (name, knob), at in zip(knobs.items(), position.tolist())}

    def total(position: np.ndarray) -> float:
        trial = values(position)
        key = tuple(trial.values())
        if key not in seen:
            result = loss(trial)
            seen[key] = result if math.isfinite(result) else math.inf
        return seen[key] + stiffness * float(position @ position)

    position = np.zeros(len(knobs))
    for sweep, size in enumerate(steps):
        for index, direction in enumerate(directions):
            for stride in (size * direction, -size * direction):
                moves = 0
                while moves < 4 and total(position + stride) < total(position) - 1e-4:
                    position, moves = position + stride, moves + 1
                if moves:
                    break
            if progress is not None:
                progress((sweep + (index + 1) / len(directions)) / len(steps))
    return values(position)
