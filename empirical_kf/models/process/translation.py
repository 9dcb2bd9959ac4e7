"""Position and velocity: constant velocity, with white acceleration."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from empirical_kf.models.interface import ProcessModel
from empirical_kf.models.memory import Field, Memory
from empirical_kf.models.noise_scales import NoiseScales, Scale
from empirical_kf.models.state import Block, Configuration, Kind, Layout, State, Transition
from empirical_kf.models.tuning import Tuning


@dataclass(frozen=True)
class TranslationParameters:
    """What no model file holds."""

    #: The standard deviation of the first horizontal velocity (m/s), and the vertical one's share.
    initial_speed: float = 1.5
    climb_share: float = 0.3
    #: Random walk of the height of a tag that keeps it, m^2/s: floors are not quite level.
    floor_noise: float = 1e-4
    #: An accelerometer that has been silent for this long no longer drives the velocity, s.
    input_timeout: float = 0.2


PARAMETERS = TranslationParameters()


class TranslationMemory(Memory):
    """The motion that a hypothesis assumes."""

    #: Whether the tag keeps its height.
    constant_height = Field(mode=True)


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
        motion, layout = tuning.motion, state.layout
        density = np.array([motion.acceleration_noise] * 2 + [motion.vertical_noise])
        silence = state.time - state.status.last_stamp[Kind.ACCELEROMETER]
        if 'accelerometer_errors' in layout and silence < PARAMETERS.input_timeout:
            density[:] = motion.inertial_noise
        scales = [Scale.HORIZONTAL, Scale.HORIZONTAL, Scale.VERTICAL]
        density *= np.exp(NoiseScales(state).log_factor[scales])
        if TranslationMemory(state).constant_height:
            step.noise[2, 2] += PARAMETERS.floor_noise * span * tuning.axes[2]
            density[2] = 0.0
        state['position'][:] += state['velocity'] * span
        step.integrate(
            layout['position'], layout['velocity'], np.eye(3), density * tuning.axes, span
        )
