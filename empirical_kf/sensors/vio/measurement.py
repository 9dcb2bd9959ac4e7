"""The pose by a visual or lidar odometry, in a frame whose origin and yaw are unknown and drift.

Only the steps between its readings count. A state holds where they have led, in the world frame:

    reckoned += (1 + scale) R(yaw) step + drift
    0 = position - delay velocity - reckoned + f(e)

So its jitter does not add up, and its frame turns about the body and not about a distant origin.
The second part of a reading ties that frame's yaw to the body's heading, and with no IMU gives the
roll and pitch. After a jump both states start anew, from the position and the heading, and one step
is all that is lost.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.fields import IDENTITY
from empirical_kf.filtering.local import linear_measurement
from empirical_kf.models import noise_scales, rotation
from empirical_kf.models.interface import RECENT, Measurement, MeasurementModel
from empirical_kf.models.kalman_step import NIS_TEST, OPTIONS, KalmanStep
from empirical_kf.models.memory import Field, Memory
from empirical_kf.models.parameters import SensorModel
from empirical_kf.models.process.translation import TranslationMemory
from empirical_kf.models.state import (
    FAULTY,
    SOUND,
    Block,
    Configuration,
    Hypothesis,
    Kind,
    Layout,
    State,
    Transition,
)
from empirical_kf.models.tuning import Mounted, Tuning
from empirical_kf.noise.model import about_median
from empirical_kf.sensors import frames

RECKONED, YAW, SCALE = 'vio_position', 'vio_yaw', 'vio_scale'


@dataclass(frozen=True)
class VioParameters:
    """What no model file holds."""

    #: A step that is this many standard deviations from the expected one is a jump.
    jump_gate: float = 5.0
    #: That test allows for a manoeuvre of this size, in m/s^2 and in rad/s^2.
    acceleration: float = 3.0
    angular_acceleration: float = 20.0
    #: After a longer silence its tracking may have been lost, s.
    max_interval: float = 2.0
    #: A reading that follows sooner is passed over, s. The next step takes its motion in.
    min_interval: float = 0.03
    #: The mean square of the unknown yaw's cosine and sine is held to this. It should be one.
    least_square: float = 0.8
    #: Its jitter is averaged over so many readings.
    jitter_readings: float = 50.0
    #: The correlation time of its scale, s.
    scale_time: float = 3600.0
    #: The standard deviation of its roll and pitch, which are held until the next reading, rad.
    tilt_std: float = 0.03


PARAMETERS = VioParameters()


class VioMemory(Memory):
    """What the next step is taken from."""

    #: The last position, in the odometry's frame.
    last = Field(3)
    #: When that was read, and how long after the one before, s.
    time = Field(initial=-math.inf)
    interval = Field()
    #: The velocity of the last step (m/s), and how far that step was from the one before (m).
    velocity = Field(3)
    change = Field(3)
    #: The variance of its white error along each axis, as its own readings show it, m^2.
    jitter = Field()
    #: Whether it has given any orientation but the identity, which stands for none.
    oriented = Field()


def body_pose(sensor: Mounted, values: Array) -> tuple[Array, Array]:
    """Return the body's position and rotation matrix in the odometry's frame, for (..., 7)."""
    turn = rotation.matrix(values[..., 3:]) @ sensor.rotation.T
    return values[..., :3] - turn @ sensor.position, turn


def is_followed(state: State) -> bool:
    """Say whether the odometry carries a hypothesis's position."""
    recent = state.time - VioMemory(state).time < PARAMETERS.max_interval
    return bool(recent and Hypothesis(state).fault_mode[Kind.VIO] == SOUND)


class Vio(MeasurementModel):
    """Reads x, y, z, qx, qy, qz and qw."""

    kind, size, parts = Kind.VIO, 7, 2
    memory, needs_heading = (VioMemory,), True
    fault_modes = ('it has lost its tracking, or its scale or its axes are wrong',)

    def blocks(self, configuration: Configuration, tuning: Tuning) -> Iterable[Block]:
        if configuration.position:
            model = tuning.mounted[self.kind].model
            yield Block(RECKONED, 3)
            yield Block(YAW, 2, initial_std=frames.EVEN**0.5)
            yield Block(SCALE, 1, model.scale_deviation, PARAMETERS.scale_time)

    def adapt(self, configuration: Configuration, tuning: Tuning) -> Tuning:
        return tuning.unshrunk()

    def is_usable(self, layout: Layout) -> bool:
        return RECKONED in layout

    def pack(self, values: Array, covariance: Array) -> tuple[Array, Array]:
        """Normalise the quaternion. Some odometries make it zero while they are lost."""
        length = np.linalg.norm(values[:, 3:], axis=1, keepdims=True)
        quaternion = values[:, 3:] / np.where(length > 1e-6, length, np.nan)
        return np.hstack([values[:, :3], quaternion]), covariance

    def switch(self, state: State, tuning: Tuning, mode: int) -> Iterable[str]:
        if not state.layout.configuration.attitude:
            state.quaternion[:] = IDENTITY
        return RECKONED, YAW, SCALE

    def apply(self, step: KalmanStep, measurement: Measurement) -> None:
        sensor, memory = step.tuning.mounted[self.kind], VioMemory(step.state)
        interval = measurement.time - memory.time
        due = interval == 0 if measurement.source else interval >= PARAMETERS.min_interval
        if faulty := self.fault_mode(step.state) == FAULTY:
            step.weigh_omission(measurement.interval)
        if not due:
            return
        position, turn = body_pose(sensor, measurement.values)
        if measurement.source == 0:
            moved, memory.last = position - memory.last, position
            memory.time, memory.interval = measurement.time, interval
            model = _with_jitter(sensor.model, memory, moved)
            if not faulty:
                _move(step, model, moved * (1 + model.scale), interval)
        elif not faulty and (memory.oriented or measurement.values[3:6].any()):
            memory.oriented, yaw = True, float(frames.yaw_of(turn))
            if not step.state.layout.configuration.attitude:
                step.state.quaternion[:] = _tilt(turn[2])
            _turn(step, sensor.model, yaw, memory.interval)


def _with_jitter(model: SensorModel, memory: VioMemory, moved: Array) -> SensorModel:
    """Note a step, and return the model with its noise widened to the jitter that is seen.

    White noise gives consecutive second differences a covariance of -4 times its variance. Motion
    gives them a positive one, and no other sensor has a say.
    """
    if memory.interval > PARAMETERS.max_interval:
        return model
    change, usual = moved - memory.velocity * memory.interval, model.noise[0].spread ** 2
    most = PARAMETERS.jump_gate**2 * max(memory.jitter, usual)
    seen = min(max(-(change @ memory.change) / 12, -most), most)
    memory.jitter = max(memory.jitter + (seen - memory.jitter) / PARAMETERS.jitter_readings, 0.0)
    memory.velocity, memory.change = moved / memory.interval, change
    if memory.jitter <= usual:
        return model
    factor = math.sqrt(memory.jitter / usual)
    return replace(model, noise=tuple(about_median(noise, factor) for noise in model.noise))


def _tilt(up: Array) -> Array:
    """Return the quaternion of a body with no yaw, in whose frame this direction is up."""
    roll, pitch = math.atan2(up[1], up[2]), math.atan2(-up[0], math.hypot(up[1], up[2]))
    return rotation.multiply(*map(rotation.exponential, ([0.0, pitch, 0.0], [roll, 0.0, 0.0])))


def _move(step: KalmanStep, model: SensorModel, moved: Array, interval: float) -> None:
    """Reckon one step of the odometry, and hold the position to where that leads."""
    state, axes = step.state, step.tuning.axes
    count, at = step.tuning.dimensions, state.layout[RECKONED]
    # The Jacobian of how far the body was from the reckoned place, when the reading was taken.
    apart = np.zeros((3, state.layout.size))
    apart[:, :3], apart[:, 3:6], apart[:, at] = np.eye(3), -model.delay * np.eye(3), -np.eye(3)
    # Whoever starts the position anew leaves it independent of all other states.
    if interval > PARAMETERS.max_interval or not state.covariance[0, at.start]:
        _rejoin(step, apart, model, forget_yaw=interval > PARAMETERS.max_interval)
        return
    expected, found = apart @ state.mean, frames.is_found(state, YAW)
    distance = math.hypot(*moved)
    drift = model.drift_noise * distance + model.offset_noise * interval
    own = np.diag([drift + noise.spread**2 for noise in model.noise[:3]])
    spread = apart @ state.covariance @ apart.T + own
    miss = (_in_world(state, moved, expected, found) - expected) * axes
    leeway = (PARAMETERS.acceleration * interval**2 / 2) ** 2
    leeway += found * expected @ expected * state.block_covariance(YAW).trace()
    # A miss counts even if it is then allowed for, or a conflict with the wheels would be free.
    nis = float(miss @ np.linalg.solve(spread, miss))
    step.weigh_misfit(nis**0.5, 3)
    if miss @ np.linalg.solve(spread + leeway * np.eye(3), miss) > PARAMETERS.jump_gate**2:
        state.status.rejected[Kind.VIO] += 1
        step.count_nis_failure(True)
        _rejoin(step, apart, model, forget_yaw=True)
        return

    transition = _reckon(state, model, moved, expected, found)
    transition.noise[at, at] += drift * np.diag(axes)
    if found and nis > NIS_TEST.bounds[2]:
        _allow_manoeuvre(state, miss, interval, transition)
    step.transform(transition)
    residual = apart[:count] @ state.mean
    update = step.solve(linear_measurement(residual, -apart[:count], model.noise[:count]))
    if found and update.distance <= OPTIONS.gate:
        noise_scales.learn_process_noise(state, step.tuning, update, 1.0, 0.0)
    step.count_nis_failure(not update.distance**2 <= NIS_TEST.bounds[count - 1])
    step.commit(update)


def _in_world(state: State, moved: Array, expected: Array, found: bool) -> Array:
    """Turn a step into the world frame. While the yaw is unknown, take the one that fits best."""
    if found:
        pair = state[YAW] / math.hypot(*state[YAW])
    else:
        angle = math.atan2(expected[1], expected[0]) - math.atan2(moved[1], moved[0])
        pair = np.array([math.cos(angle), math.sin(angle)])
    return (1 + state[SCALE][0]) * np.append(rotation.planar(*pair) @ moved[:2], moved[2])


def _reckon(
    state: State, model: SensorModel, moved: Array, expected: Array, found: bool
) -> Transition:
    layout, transition = state.layout, Transition(state.layout)
    at, yaw = layout.start(RECKONED), layout[YAW]
    if found:
        frames.normalise(state, YAW, transition)
        # The reading's own step has its noise, and as a regressor would shrink the scale.
        transition.matrix[at : at + 3, layout.start(SCALE)] = expected
        lever = rotation.planar(*state[YAW]).T @ expected[:2]
    else:
        lever = moved[:2]
    transition.matrix[at : at + 2, yaw] = rotation.planar(*lever) @ transition.matrix[yaw, yaw]
    turned = np.append(rotation.planar(*state[YAW]) @ moved[:2], moved[2])
    state[RECKONED][:] += (1 + state[SCALE][0]) * turned
    transition.noise[yaw, yaw] = (
        frames.across(state[YAW]) * model.yaw_drift_noise * math.hypot(*moved)
    )
    return transition


def _allow_manoeuvre(state: State, miss: Array, interval: float, transition: Transition) -> None:
    """Add the white acceleration that explains a miss. An odometry sees one before any range."""
    miss = miss * [1.0, 1.0, not TranslationMemory(state).constant_height]
    shape = [[1.0, 1.5 / interval], [1.5 / interval, 3 / interval**2]]
    transition.noise[:6, :6] += np.kron(shape, np.outer(miss, miss))


def _rejoin(step: KalmanStep, apart: Array, model: SensorModel, forget_yaw: bool) -> None:
    """Reckon on from where the body is."""
    state, transition = step.state, Transition(step.state.layout)
    at = state.layout[RECKONED]
    state.mean[at] += apart @ state.mean
    transition.matrix[at] += apart
    transition.noise[at, at] = np.diag([noise.spread**2 for noise in model.noise[:3]])
    if forget_yaw:
        _forget_yaw(state, transition)
    step.transform(transition)


def _forget_yaw(state: State, transition: Transition) -> None:
    at = state.layout[YAW]
    state.mean[at] = transition.matrix[at] = 0.0
    transition.noise[at, at] = frames.EVEN * np.eye(2)


def _turn(step: KalmanStep, model: SensorModel, yaw: float, interval: float) -> None:
    """Hold the frame's yaw to the body's heading less the yaw that is read."""
    state, noise = step.state, model.noise[3]
    pair, jacobian = frames.level_axis(state, yaw, model.delay)
    jacobian[:, state.layout[YAW]] = -np.eye(2)
    miss = state[YAW] - pair
    leeway = (PARAMETERS.angular_acceleration * min(interval, 1.0) ** 2 / 2) ** 2
    spread = jacobian @ state.covariance @ jacobian.T + noise.spread**2 * np.eye(2)
    if (nis := miss @ np.linalg.solve(spread, miss)) > NIS_TEST.bounds[1]:
        if state.layout.inertial or state.time - TranslationMemory(state).last_velocity < RECENT:
            step.weigh_misfit(nis**0.5, 2)  # A gyro or the wheels would have foreseen a turn.
        transition, allowed = Transition(state.layout), spread + leeway * np.eye(2)
        jumped = miss @ np.linalg.solve(allowed, miss) > PARAMETERS.jump_gate**2
        if 'turn' in state.layout:
            # With no gyro, even what looks like a jump may be a sharp turn. The next steps tell.
            at, rate, frame = (state.layout[name] for name in ('heading', 'turn', YAW))
            turned = miss @ jacobian[:, at]  # from the frame's pair to the heading's
            transition.noise[at, at] = np.outer(turned, turned)
            transition.noise[frame, frame] = jumped * np.outer(miss, miss)
            transition.noise[rate, rate] = miss @ miss / interval**2
        elif jumped:
            _forget_yaw(state, transition)
        step.transform(transition)
    elif not frames.is_found(state, YAW):
        step.transform(_keep_length(state, jacobian))
    step.commit(step.solve(linear_measurement(state[YAW] - pair, jacobian, [noise] * 2)))


def _keep_length(state: State, jacobian: Array) -> Transition:
    """Give the unknown yaw and heading back the mean square of a cosine and a sine.

    Wheels or an IMU agree best with the odometry if both are multiplied by zero. So their noise
    shrinks the two pairs, which says nothing of the angle.
    """
    transition, together = Transition(state.layout), np.zeros((state.layout.size, 2))
    if 'heading' in state.layout:
        at = state.layout['heading']
        together[at], together[state.layout[YAW]] = np.eye(2), jacobian[:, at]
        lack = (
            PARAMETERS.least_square - state[YAW] @ state[YAW] - state.block_covariance(YAW).trace()
        )
        transition.noise = max(lack, 0.0) / 2 * together @ together.T
    return transition
