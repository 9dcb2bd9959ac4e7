"""The attitude: it turns at a gyro's rate less its bias or, with no gyro, at a rate that walks.

The block ``attitude`` is a rotation vector about the world's axes, which each update folds into the
quaternion, as in a multiplicative EKF.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.models import builtin, rotation
from empirical_kf.models.interface import ProcessModel
from empirical_kf.models.memory import Field, Memory
from empirical_kf.models.state import Block, Configuration, Kind, Layout, State, Transition
from empirical_kf.models.tuning import Tuning

#: The variance of an angle that is wholly unknown, rad^2.
UNKNOWN = np.pi**2 / 3


@dataclass(frozen=True)
class AttitudeParameters:
    """What no model file holds."""

    #: The standard deviation of the first angular rate when there is no gyro, rad/s.
    initial_rate: float = 0.5
    #: That rate's walk under gravity, rad^2/s^3, in place of the built-in one that suits an orbit.
    ground_rate_noise: float = 3.0
    #: The least standard deviation of a gyro's scale, which is a state under gravity.
    least_scale_std: float = 1e-4
    #: Its value beside a position, whose sensors show it far better than the pseudo-velocity does.
    aided_scale_std: float = 0.02
    #: On the ground no rate lasts through a longer gap in all stamps, s. The likeliest turn is then
    #: none, which is also the true one if the clock was only set forward.
    max_hold: float = 10.0


PARAMETERS = AttitudeParameters()


class AttitudeMemory(Memory):
    """The input that turns the attitude, and the errors that are reported but not filtered."""

    #: The gyro's last reading in the body frame (rad/s), and the time since the one before (s).
    gyro_rate = Field(3)
    gyro_interval = Field()
    #: The angle random walk that its readings show, rad^2/s.
    gyro_noise = Field()
    #: The integral of the rate, rad.
    integrated_rate = Field(3)
    #: About each axis, while the set-up is wrong, rad^2.
    fault_variance = Field(3)
    #: Of the yaw, since the local magnetic field may not point north, rad^2.
    north_variance = Field()


class Attitude(ProcessModel):
    """Kinematics alone: no torque is modelled."""

    memory, compiled = (AttitudeMemory,), True

    def blocks(self, configuration: Configuration, tuning: Tuning) -> Iterable[Block]:
        if not configuration.attitude:
            return
        yield Block('attitude', 3, reported=True)
        if not configuration.gyro:
            yield Block('rate', 3, initial_std=PARAMETERS.initial_rate, reported=True)
        elif configuration.gravity or tuning.inertial_learned:
            yield Block('gyro_bias', 3, initial_std=tuning.inertial.gyro_bias_deviation)
        else:
            yield Block('gyro_bias', 3, initial_std=builtin.WEIGHTLESS_BIAS)
        if configuration.inertial:
            aided = configuration.position
            least = PARAMETERS.aided_scale_std if aided else PARAMETERS.least_scale_std
            std = max(tuning.inertial.gyro_scale_deviation, least)
            yield Block('gyro_scale', 1, initial_std=std)

    def adapt(self, configuration: Configuration, tuning: Tuning) -> Tuning:
        if tuning.inertial_learned or not configuration.gravity:
            return tuning
        inertial = replace(tuning.inertial, alignment_deviation=builtin.GRAVITY_ALIGNMENT)
        if not configuration.gyro:
            inertial = replace(inertial, rate_noise=PARAMETERS.ground_rate_noise)
        return replace(tuning, inertial=inertial)

    def is_active(self, layout: Layout) -> bool:
        return layout.configuration.attitude and not layout.configuration.rigid_body

    def predict(self, state: State, tuning: Tuning, span: float, step: Transition) -> None:
        layout, memory, model = state.layout, AttitudeMemory(state), tuning.inertial
        at, rate = layout['attitude'], angular_rate(state)
        before = rotation.matrix(state.quaternion)
        held = 0.0 if span > PARAMETERS.max_hold and layout.gyro and layout.gravity else span
        state.quaternion[:] = rotation.multiply(state.quaternion, rotation.exponential(rate * held))
        memory.integrated_rate += rate * held
        average = (before + rotation.matrix(state.quaternion)) / 2
        if not layout.gyro:
            step.integrate(at, layout['rate'], average, np.full(3, model.rate_noise), span)
            return
        bias = layout['gyro_bias']
        step.matrix[at] += average @ rate_jacobian(state) * held
        step.noise[bias, bias] += np.eye(3) * model.gyro_bias_noise * span
        white = max(model.gyro_noise, memory.gyro_noise * adapts_gyro_noise(layout, tuning))
        variance = (white + model.gyro_scale_noise * rate @ rate) * span
        # Once the next reading is overdue, the true rate walks away from the one held.
        overdue = state.time - state.status.last_stamp[Kind.GYRO] - 2 * memory.gyro_interval
        if overdue > 0:
            walked = model.rate_noise * (overdue**3 - max(overdue - span, 0.0) ** 3) / 3
            variance += min(walked, span)
        step.noise[at, at] += np.eye(3) * variance


def adapts_gyro_noise(layout: Layout, tuning: Tuning) -> bool:
    """Say whether the noise that the gyro's readings show may exceed the model's.

    A satellite is sampled so seldom that its nutation looks like noise, and a fit knows better.
    """
    return layout.gravity or not tuning.inertial_learned


def gyro_scale(state: State) -> float:
    """Return the factor on a gyro's reading less its bias."""
    return 1 + state['gyro_scale'][0] if state.layout.inertial else 1.0


def angular_rate(state: State) -> Array:
    """Return the body's estimated rate, in its own frame."""
    if not state.layout.gyro:
        return state['rate']
    return gyro_scale(state) * (AttitudeMemory(state).gyro_rate - state['gyro_bias'])


def rate_jacobian(state: State) -> Array:
    """Return shape (3, n): the Jacobian of the rate that a gyro gives."""
    layout, jacobian = state.layout, np.zeros((3, state.layout.size))
    jacobian[:, layout['gyro_bias']] = -np.eye(3)
    if layout.inertial:
        jacobian *= gyro_scale(state)
        jacobian[:, layout.start('gyro_scale')] = (
            AttitudeMemory(state).gyro_rate - state['gyro_bias']
        )
    return jacobian


def rate_covariance(state: State, tuning: Tuning) -> Array:
    """Return shape (3, 3): that of the rate that a gyro gives, with the noise of one reading."""
    memory, jacobian = AttitudeMemory(state), rate_jacobian(state)
    white = max(tuning.inertial.gyro_noise, memory.gyro_noise) / max(memory.gyro_interval, 1e-4)
    return jacobian @ state.covariance @ jacobian.T + white * np.eye(3)


def attitude_before(state: State, delay: float) -> Array:
    """Return the matrix from body to world as it was ``delay`` seconds ago."""
    back = rotation.exponential(-delay * angular_rate(state))
    return rotation.matrix(rotation.multiply(state.quaternion, back))


def unobservable_variances(state: State, tuning: Tuning) -> Array:
    """Return the variance about each axis (rad^2) that is reported but cannot be filtered out."""
    model, rate, memory = tuning.inertial, angular_rate(state), AttitudeMemory(state)
    variance = model.alignment_deviation**2 + model.timing_deviation**2 * float(rate @ rate)
    return variance + memory.fault_variance + [0.0, 0.0, memory.north_variance]
