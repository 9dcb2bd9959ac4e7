"""The accelerometer: an input to the velocity, and the source of the tilt."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.models.interface import Measurement
from empirical_kf.models.kalman_step import EVIDENCE, KalmanStep
from empirical_kf.models.noise_scales import reset_process_noise
from empirical_kf.models.process import heading, translation
from empirical_kf.models.process.attitude import attitude_before
from empirical_kf.models.process.heading import HeadingMemory
from empirical_kf.models.process.translation import TranslationMemory
from empirical_kf.models.state import SOUND, Block, Configuration, Kind, Layout, State, Transition
from empirical_kf.models.tuning import GRAVITY, Tuning
from empirical_kf.sensors import repeats
from empirical_kf.sensors.directions import DirectionModel, Observations
from empirical_kf.sensors.imu import gyro, pseudo_velocity, rest
from empirical_kf.sensors.imu.pseudo_velocity import PseudoVelocityMemory
from empirical_kf.sensors.repeats import RepeatMemory


@dataclass(frozen=True)
class AccelerometerParameters:
    """What no model file holds."""

    #: The standard deviations of its bias (m/s^2), and of the error of its scale.
    bias_std: float = 0.15
    scale_std: float = 0.03
    #: Their correlation time, s.
    correlation_time: float = 300.0
    #: A fault that lasts this long may be a false heading's, which is then found anew, s.
    lasting_fault: float = 6.0


PARAMETERS = AccelerometerParameters()
_UP = np.array([0.0, 0.0, 1.0])


class Accelerometer(DirectionModel):
    """``specific force = (1 + scale) reading + bias``, in the body frame."""

    kind, direction = Kind.ACCELEROMETER, 'gravity'
    memory, compiled = (PseudoVelocityMemory, RepeatMemory), True
    fault_modes = (
        'it is loose or shaken, or its axes, unit or stamps are wrong, or the anchors are mirrored '
        '(left-handed); check imu_rotation, accelerometer_scale and imu_delay',
    )

    def blocks(self, configuration: Configuration, tuning: Tuning) -> Iterable[Block]:
        yield pseudo_velocity.BLOCK
        if configuration.position and configuration.gyro:
            std = [PARAMETERS.bias_std] * 3 + [PARAMETERS.scale_std]
            yield Block('accelerometer_errors', 4, std, PARAMETERS.correlation_time)

    def adapt(self, configuration: Configuration, tuning: Tuning) -> Tuning:
        return pseudo_velocity.adapt(configuration, tuning)

    def is_usable(self, layout: Layout) -> bool:
        return layout.gravity

    def switches(self, state: State) -> dict[int, float]:
        return super().switches(state) if 'accelerometer_errors' in state.layout else {}

    def switch(self, state: State, tuning: Tuning, mode: int) -> Iterable[str]:
        reset_process_noise(state, tuning)
        if not state.layout.configuration.heading:  # then nothing else shows the heading
            HeadingMemory(state).ambiguous = mode != SOUND
        lasted = state.time - TranslationMemory(state).last_acceleration > PARAMETERS.lasting_fault
        return ('heading', 'accelerometer_errors') if mode == SOUND and lasted else ()

    def apply(self, step: KalmanStep, measurement: Measurement) -> None:
        state, tuning, interval = step.state, step.tuning, measurement.interval
        # It is integrated, so a mere repeat that was left out would be a false impulse.
        if repeats.is_stale(state, self.kind, measurement, _UP, only_stuck=True):
            return
        span = interval if interval <= gyro.PARAMETERS.max_interval else 0.0
        turn = attitude_before(state, tuning.inertial.accelerometer_delay)
        force, transition = tuning.imu_mounting @ measurement.values, Transition(state.layout)
        rest.observe_force(state, force, span)
        pseudo_velocity.integrate(state, tuning, turn @ force, span, transition)
        if self.fault_mode(state) != SOUND:
            step.weigh_omission(interval, EVIDENCE.rate_looseness)
        elif 'accelerometer_errors' in state.layout and span < translation.PARAMETERS.input_timeout:
            TranslationMemory(state).last_acceleration = state.time
            heading.weigh_shrinkage(state, span, 0.0)
            _drive_velocity(state, tuning, turn, force, span, transition)
        step.transform(transition)
        if (near_zero := pseudo_velocity.measurement(state, tuning, interval)) is not None:
            step.update(near_zero)

    def observe(self, state: State, tuning: Tuning, events: Array) -> Observations:
        # Only their scatter says how well they show gravity.
        return Observations(events[:, 0], events[:, 3:] @ tuning.imu_mounting.T)


def _drive_velocity(
    state: State, tuning: Tuning, turn: Array, force: Array, span: float, step: Transition
) -> None:
    """Integrate a reading in the body's frame, which ``turn`` takes to the attitude's."""
    layout, errors = state.layout, state['accelerometer_errors']
    acceleration, jacobian = heading.to_world(state, turn @ ((1 + errors[3]) * force + errors[:3]))
    columns = [heading.to_world(state, column)[0] for column in (*turn.T, turn @ force)]
    jacobian[:, layout['accelerometer_errors']] = np.transpose(columns)
    axes = tuning.axes * [1.0, 1.0, not TranslationMemory(state).constant_height]
    state['velocity'][:] += axes * (acceleration - [0.0, 0.0, GRAVITY]) * span
    step.matrix[layout['velocity']] += axes[:, None] * jacobian * span
