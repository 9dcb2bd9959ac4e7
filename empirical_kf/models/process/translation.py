"""Position and velocity: constant velocity, with white acceleration."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from empirical_kf.models.interface import ProcessModel
from empirical_kf.models.memory import Field, Memory
from empirical_kf.models.noise_scales import NoiseScales, Scale
from empirical_kf.models.state import Block, Configuration, Layout, State, Transition
from empirical_kf.models.tuning import Tuning


@dataclass(frozen=True)
class TranslationParameters:
    """What no model file holds."""

    #: The standard deviation of the first horizontal velocity (m/s), and the vertical one's share.
    initial_speed: float = 1.5
    climb_share: float = 0.3
    #: Floors are not quite level, so a height that is kept walks by this for each metre, m^2/m.
    floor_noise: float = 2e-4
    #: An accelerometer that has been silent for this long no longer drives the velocity, s.
    input_timeout: float = 0.2
    #: Nor does a sensor of the velocity hold it after this long, s.
    velocity_timeout: float = 1.0
    #: Such a sensor's noise adapts up to this log factor. A worse one is left to its fault mode.
    max_log_factor: float = 1.0


PARAMETERS = TranslationParameters()


class TranslationMemory(Memory):
    """The motion that a hypothesis assumes."""

    #: Whether the tag keeps its height.
    constant_height = Field(mode=True)
    #: When an acceleration last drove the velocity, and when the velocity was last measured, s.
    last_acceleration = Field(initial=-math.inf)
    last_velocity = Field(initial=-math.inf)


class Translation(ProcessModel):
    """The first six states, in the world frame. With ``tag_height`` set, z has no variance."""

    memory, compiled = (TranslationMemory, NoiseScales), True

    def blocks(self, configuration: Configuration, tuning: Tuning) -> Iterable[Block]:
        if configuration.position:
            std = PARAMETERS.initial_speed * tuning.axes * [1.0, 1.0, PARAMETERS.climb_share]
            yield Block('position', 3, reported=True)
            yield Block('velocity', 3, initial_std=std, reported=True)

    def is_active(self, layout: Layout) -> bool:
        return layout.configuration.position

    def predict(self, state: State, tuning: Tuning, span: float, step: Transition) -> None:
        motion, layout, memory = tuning.motion, state.layout, TranslationMemory(state)
        density = np.array([motion.acceleration_noise] * 2 + [motion.vertical_noise])
        horizontal, vertical = NoiseScales(state).log_factor[: Scale.LINK_BIAS]
        if is_driven(state):
            density[:] = motion.inertial_noise
            horizontal, vertical = np.minimum([horizontal, vertical], PARAMETERS.max_log_factor)
            if state.time - memory.last_velocity < PARAMETERS.velocity_timeout:
                horizontal = max(horizontal, 0.0)  # what was learned is that sensor's noise
        density *= np.exp([horizontal, horizontal, vertical])
        if memory.constant_height:
            step.noise[2, 2] += (
                PARAMETERS.floor_noise * evident_speed(state) * span * tuning.axes[2]
            )
            density[2] = 0.0
        state['position'][:] += state['velocity'] * span
        step.integrate(
            layout['position'], layout['velocity'], np.eye(3), density * tuning.axes, span
        )


def evident_speed(state: State) -> float:
    """Return the speed less its own uncertainty, which is zero for a tag that is parked, m/s."""
    square = state['velocity'] @ state['velocity'] - np.trace(state.block_covariance('velocity'))
    return math.sqrt(max(square, 0.0))


def is_driven(state: State) -> bool:
    """Say whether an accelerometer drives the velocity."""
    return bool(state.time - TranslationMemory(state).last_acceleration < PARAMETERS.input_timeout)
