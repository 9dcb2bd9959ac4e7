"""A satellite with no gyro: Euler's equations, with gravity gradient and a residual dipole.

    J dw/dt = (J w + h) x w + 3 mu / r^3  u x J u + m x B

Here ``w`` is the angular rate, ``h`` the wheels' momentum, ``u`` the zenith, ``m`` the dipole and
``B`` the field, all in the body frame. The acceleration is linear in ``B`` and in six products of
each of ``w`` and ``u``. The states are the errors of those 3 by 9 coefficients, not of ``J``
and ``m``, so the filter can learn them from no first guess.

Each hypothesis assumes one level of torque noise, and the bank chooses among them by likelihood.
Level 0 is a body under control, whose rate is a random walk and no more.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.models import rotation
from empirical_kf.models.interface import ProcessModel
from empirical_kf.models.memory import Field, Memory
from empirical_kf.models.parameters import RigidBodyModel
from empirical_kf.models.process.attitude import AttitudeMemory
from empirical_kf.models.state import Block, Configuration, Layout, State, Transition
from empirical_kf.models.tuning import Tuning

#: The two factors of each product: yz, zx, xy, xx, yy, zz.
_FIRST, _SECOND = [1, 2, 0, 0, 1, 2], [2, 0, 1, 0, 1, 2]


@dataclass(frozen=True)
class RigidBodyParameters:
    """What no model file holds."""

    #: The Earth's, m^3/s^2.
    gravitational_parameter: float = 3.986004418e14
    #: The ratio of the torque noise's density from one level to the next.
    level_ratio: float = 0.01
    #: The spread of a coefficient that the principal moments set, among all bodies: it lies within
    #: -1 to 1. The others come from products of inertia, which a designer keeps small.
    moment_spread: float = 0.6
    product_spread: float = 0.1
    #: A Runge-Kutta step turns the body by at most this (rad), unless that takes more steps.
    step_angle: float = 0.1
    max_steps: float = 64.0
    #: No satellite's rate is more, rad/s. A diverged hypothesis coasts, and so stays finite.
    max_rate: float = 10.0


PARAMETERS = RigidBodyParameters()


class OrbitMemory(Memory):
    """The satellite's surroundings, and what acts on it."""

    #: From the Earth's centre (m), and the magnetic field (T), in the world frame. Zero if unknown.
    position = Field(3)
    field = Field(3)
    #: The wheels' momentum over the mean moment of inertia, in the body frame, rad/s.
    momentum = Field(3)
    #: The level of the torque noise.
    level = Field(mode=True)


class RigidBody(ProcessModel):
    """Moves the blocks ``attitude`` and ``rate``, in place of `Attitude`."""

    memory, compiled = (OrbitMemory,), True

    def blocks(self, configuration: Configuration, tuning: Tuning) -> Iterable[Block]:
        if configuration.rigid_body:
            model, given = tuning.rigid_body, PARAMETERS
            spread = np.full((3, 9), given.product_spread)
            spread[:, :3] += (given.moment_spread - given.product_spread) * np.eye(3)
            spread = np.minimum(spread, model.inertia_deviation)
            spread[:, 6:] = model.dipole_deviation
            yield Block('dynamics', 27, initial_std=spread.ravel())

    def is_active(self, layout: Layout) -> bool:
        return layout.configuration.rigid_body

    def predict(self, state: State, tuning: Tuning, span: float, step: Transition) -> None:
        layout, memory, rate = state.layout, OrbitMemory(state), state['rate']
        speed = math.sqrt(rate @ rate)
        free = float(memory.level > 0 and speed < PARAMETERS.max_rate)
        gains = free * (coefficients(tuning.rigid_body) + state['dynamics'].reshape(3, 9))
        gyroscopic = free * tuning.inverse_inertia @ rotation.skew(memory.momentum)
        count = int(min(speed * span / PARAMETERS.step_angle + 1, PARAMETERS.max_steps))
        average, mean_terms, start = np.zeros((3, 3)), np.zeros(9), rate.copy()
        for _ in range(count):
            middle = rotation.multiply(
                state.quaternion, rotation.exponential(rate * span / (2 * count))
            )
            to_world = rotation.matrix(middle)
            outside = external_terms(memory.position @ to_world, memory.field @ to_world)
            turn, after = runge_kutta(rate, gains, outside, span / count, gyroscopic)
            mean_terms += (outside + np.append(products((rate + after) / 2), np.zeros(3))) / count
            average += to_world / count
            state.quaternion[:] = rotation.multiply(state.quaternion, rotation.exponential(turn))
            AttitudeMemory(state).integrated_rate += turn
            rate[:] = after

        at, density = layout['rate'], np.full(3, noise_density(tuning, memory.level))
        step.integrate(layout['attitude'], at, average, density, span)
        mean_rate, axes = (start + rate) / 2, np.eye(3)
        slopes = axes[_FIRST] * mean_rate[_SECOND, None] + axes[_SECOND] * mean_rate[_FIRST, None]
        change = (gains[:, :6] @ slopes + gyroscopic) * span
        step.matrix[at, at] += change + change @ change / 2
        step.matrix[at, layout['dynamics']] = np.kron(axes, free * span * mean_terms)


def noise_density(tuning: Tuning, level: float) -> float:
    """Return the random walk of the rate at a level of torque noise, rad^2/s^3."""
    density = tuning.inertial.rate_noise * PARAMETERS.level_ratio**level
    return max(density, tuning.rigid_body.torque_noise)


def calmest_level(tuning: Tuning) -> float:
    """Return the first level whose noise is the model's least."""
    least = max(tuning.rigid_body.torque_noise, 1e-20)
    steps = math.log(least / max(tuning.inertial.rate_noise, least), PARAMETERS.level_ratio)
    return max(math.ceil(steps), 1.0)


def coefficients(model: RigidBodyModel) -> Array:
    """Return shape (3, 9): the acceleration for each of the six `products`, then for the field."""
    inertia = np.reshape(model.inertia, (3, 3))
    torques = np.cross(inertia[:, None], np.eye(3))  # [j, k] is (J e_j) x e_k
    torques = torques[_FIRST, _SECOND] + torques[_SECOND, _FIRST]
    torques[3:] /= 2
    return np.linalg.solve(inertia, np.hstack([torques.T, rotation.skew(np.array(model.dipole))]))


def products(vectors: Array) -> Array:
    """Return shape (..., 6): the products of the components of vectors of shape (..., 3)."""
    return vectors[..., _FIRST] * vectors[..., _SECOND]


def external_terms(position: Array, field: Array) -> Array:
    """Return shape (..., 9): what the position (m) and the field (T), in the body frame, add."""
    square = np.maximum(np.sum(position * position, axis=-1, keepdims=True), 1e12)
    gradient = -3 * PARAMETERS.gravitational_parameter / square**2.5
    return np.concatenate([gradient * products(position), field], axis=-1)


def runge_kutta(
    rate: Array, gains: Array, outside: Array, span: Array | float, gyroscopic: Array
) -> tuple[Array, Array]:
    """Return the rotation vector and the last rate of a step, for rates of shape (..., 3).

    Args:
        rate: At its start, rad/s.
        gains: The `coefficients`.
        outside: The `external_terms` at its middle.
        span: Its length, s.
        gyroscopic: Shape (..., 3, 3): the acceleration that the wheels add for each unit of rate.
    """
    steady = outside @ gains.T

    def acceleration(rate: Array) -> Array:
        return steady + products(rate) @ gains[:, :6].T + (gyroscopic @ rate[..., None])[..., 0]

    first = acceleration(rate)
    second = acceleration(rate + first * span / 2)
    third = acceleration(rate + second * span / 2)
    after = rate + (first + 2 * second + 2 * third + acceleration(rate + third * span)) * span / 6
    coning = np.cross(rate, after) / 12
    return rate * span + ((first + second + third) / 6 + coning) * span**2, after
