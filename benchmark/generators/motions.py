"""How a body that carries an IMU moves on the ground: in a hand, on foot, on wheels, in the air."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.models.tuning import GRAVITY


class Path(NamedTuple):
    """A motion at evenly spaced times: SciPy's rotations from body to world, and m/s in ENU."""

    attitude: Any
    velocity: Array


def move(kind: str, time: Array, generator: np.random.Generator) -> Path:
    """Return a motion of one of the kinds in `MOTIONS`. Half of them begin at rest."""
    from scipy.spatial.transform import Rotation

    start = generator.choice([-10.0, generator.uniform(3, 15)])
    pause = generator.uniform(0.4, 1.4) * time[-1]
    resting = ramp(time - pause) * (1 - ramp(time - pause - generator.uniform(5, 15)))
    angles, velocity = MOTIONS[kind](time, ramp(time - start) * (1 - resting), generator)
    facing = Rotation.from_euler('z', generator.uniform(-np.pi, np.pi))
    held = Rotation.from_rotvec(generator.normal(0, 1.0 if kind in ('hand', 'walk') else 0.05, 3))
    return Path(facing * Rotation.from_euler('ZYX', angles) * held, facing.apply(velocity))


def wander(at: Array, frequency: float, generator: np.random.Generator, count: int = 3) -> Array:
    """Return shape (n, count): smooth noise of variance 1, with about this many cycles a unit."""
    rates = 2 * np.pi * frequency * np.exp(generator.normal(0, 0.5, (6, count)))
    phases = generator.uniform(0, 2 * np.pi, (6, count))
    return np.sin(at[:, None, None] * rates + phases).sum(axis=1) / np.sqrt(3)


def log_uniform(generator: np.random.Generator, low: float, high: float) -> float:
    """Draw a number whose logarithm is uniform."""
    return float(np.exp(generator.uniform(np.log(low), np.log(high))))


def ramp(time: Array) -> Array:
    """Return a smooth step from 0 at time 0 to 1 at 3 s."""
    share = np.clip(time / 3, 0, 1)
    return share**3 * (10 - 15 * share + 6 * share**2)


def integral(values: Array, time: Array) -> Array:
    """Return the running integral over evenly spaced times."""
    return np.cumsum(values, axis=0) * (time[1] - time[0])


def along(yaw: Array, speed: Array) -> Array:
    """Return shape (n, 3): a horizontal velocity in the direction of the yaw."""
    return speed[:, None] * np.column_stack([np.cos(yaw), np.sin(yaw), 0 * yaw])


def _hand(time: Array, active: Array, generator: np.random.Generator) -> tuple[Array, Array]:
    from scipy.spatial.transform import Rotation

    clock, pace = integral(active, time), log_uniform(generator, 0.08, 0.6)
    angles = wander(clock, pace, generator) * log_uniform(generator, 0.08, 1.0)
    place = wander(clock, 1.3 * pace, generator) * generator.uniform(0.03, 0.25)
    place += Rotation.from_euler('ZYX', angles).apply(generator.normal(0, 0.15, 3))
    place += 0.4 * wander(clock, 0.02, generator)
    return angles, np.gradient(place, time, axis=0)


def _walk(time: Array, active: Array, generator: np.random.Generator) -> tuple[Array, Array]:
    clock, speed = integral(active, time), generator.uniform(0.6, 2.5)
    yaw = wander(clock, generator.uniform(0.01, 0.05), generator, 1)[:, 0] * 2
    stride = np.sin(2 * np.pi * (0.6 + 0.3 * speed) * clock[:, None] * [1, 1, 2] + [0, 1, 2])
    swing = log_uniform(generator, 0.03, 0.6)
    angles = swing * stride * [0.4, 1.0, 0.2] + 0.1 * wander(clock, 0.1, generator)
    angles[:, 0] += yaw
    pace = active * (speed + (0.1 + 2 * swing) * stride[:, 0])
    return angles, along(yaw, pace) + np.outer(0.2 * speed * active * stride[:, 2], [0, 0, 1])


def _wheels(time: Array, active: Array, generator: np.random.Generator) -> tuple[Array, Array]:
    top = log_uniform(generator, 0.3, 12.0)
    drive, steer = wander(time, 0.05 / (1 + top / 8), generator, 2).T
    going = active
    for _ in range(2):  # a fast vehicle takes seconds to start and stop
        width = max(int(top / 3 / (time[1] - time[0])), 1)
        sums = np.cumsum(np.concatenate([np.full(width, going[0]), going]))
        going = (sums[width:] - sums[:-width]) / width
    speed = top * going * (0.6 + 0.4 * np.tanh(2 * drive))
    yaw = integral(going * np.tanh(steer**3 / 2) * min(0.8, 2.5 / top), time)
    road = 0.02 * wander(integral(speed, time), 0.03, generator, 2)
    shaking = going[:, None] * wander(time, 5.0, generator)
    angles = np.column_stack([yaw, road]) + 5e-4 * shaking
    return angles, along(yaw, speed) + 0.01 * shaking


def _rails(time: Array, active: Array, generator: np.random.Generator) -> tuple[Array, Array]:
    span, wait = generator.uniform(3, 9), generator.uniform(5, 25)
    phase = (integral(active, time) - 2) % (2 * (span + wait))
    push = ramp(4 * phase) - ramp(4 * (phase - span))
    push -= ramp(4 * (phase - span - wait)) - ramp(4 * (phase - 2 * span - wait))
    speed = integral(push * active, time) * generator.uniform(0.5, 2.5)
    return 1e-4 * np.tanh(speed)[:, None] * wander(time, 5.0, generator), along(0 * time, speed)


def _drone(time: Array, active: Array, generator: np.random.Generator) -> tuple[Array, Array]:
    clock, pace = integral(active, time), log_uniform(generator, 0.03, 0.15)
    place = wander(clock, pace, generator) * generator.uniform(0.05, 0.3) / pace * [1, 1, 0.2]
    velocity = np.gradient(place, time, axis=0)
    thrust = np.gradient(velocity, time, axis=0) + 0.3 * velocity
    yaw = wander(clock, 0.03, generator, 1)[:, 0]
    forward = thrust[:, 0] * np.cos(yaw) + thrust[:, 1] * np.sin(yaw)
    left = thrust[:, 1] * np.cos(yaw) - thrust[:, 0] * np.sin(yaw)
    angles = np.column_stack([yaw, np.arctan(forward / GRAVITY), -np.arctan(left / GRAVITY)])
    return angles, velocity + 0.01 * active[:, None] * wander(time, 8.0, generator)


def _table(time: Array, active: Array, generator: np.random.Generator) -> tuple[Array, Array]:
    yaw = log_uniform(generator, 0.005, 0.3) * integral(active, time)
    return np.outer(yaw, [1.0, 0.0, 0.0]), np.zeros((len(time), 3))


#: Each gives yaw, pitch and roll, and the velocity, for how active the body is at each time.
MOTIONS: dict[str, Callable[[Array, Array, np.random.Generator], tuple[Array, Array]]] = {
    'hand': _hand,
    'walk': _walk,
    'wheels': _wheels,
    'rails': _rails,
    'drone': _drone,
    'turntable': _table,
}
