"""Wheel odometry, as a measurement of the horizontal velocity and of the turn rate.

    velocity = (1 + speed scale) R (vx, vy) + f(e)
    turn rate = (1 + turn scale) wz + veer speed + f(e)

``R`` is linear in the heading's cosine and sine, so the wheels find any heading. The noise is white
and of the size that makes the dead-reckoned pose walk by the model's variance for each metre.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from empirical_kf.filtering.local import LocalMeasurement, linear_measurement
from empirical_kf.models import rotation
from empirical_kf.models.interface import ONSET, RECOVERY, Measurement, MeasurementModel
from empirical_kf.models.kalman_step import KalmanStep
from empirical_kf.models.memory import Field, Memory
from empirical_kf.models.noise_scales import NoiseScales, Scale, reset_process_noise
from empirical_kf.models.process import attitude, heading, translation
from empirical_kf.models.process.heading import HeadingMemory
from empirical_kf.models.process.translation import TranslationMemory
from empirical_kf.models.state import (
    FAULTY,
    SOUND,
    Block,
    Configuration,
    Kind,
    Layout,
    State,
    Transition,
)
from empirical_kf.models.tuning import Tuning
from empirical_kf.noise.model import about_median

#: The further fault modes: wz and vy have the other sign, or all three values have.
MIRRORED, REVERSED = 2, 3
_SLIP = 'the wheels slip or have stopped counting, or the robot is carried'
_WRONG_SIGN = (
    'it turns the opposite way, so the heading is unknown. The sign of wz is reversed, or both '
    'wheels count backwards, or the anchors are mirrored (left-handed, as north, east, up); make '
    'vx forward, wz anticlockwise, and the anchors right-handed with z up'
)


@dataclass(frozen=True)
class OdometryParameters:
    """What no model file holds."""

    #: The standard deviations of the speed's scale, of the turn rate's, and of the veer that
    #: unequal wheels cause (rad/m).
    error_std: tuple[float, ...] = (0.03, 0.05, 0.01)
    #: Their correlation time, s.
    correlation_time: float = 600.0
    #: Readings further apart say nothing of the motion between them, s.
    max_interval: float = 2.0
    #: A body whose wheels are still may yet be nudged, as if it drove this fast, m/s.
    creep: float = 0.02
    #: No reading is more exact than this, whatever the model says, m/s and rad/s.
    least_std: float = 1e-6
    #: Between readings the velocity and the turn rate may change at about these rates, m/s^2 and
    #: rad/s^2. They are generous, since it is for the other sensors to refute a reading.
    acceleration: float = 30.0
    angular_acceleration: float = 100.0
    #: A sign does not change. These are the log odds for one that each radian turned with it adds.
    sign_odds: float = 3.0
    #: Up to this many radians count. A slower turn than this counts for less, rad/s.
    max_confirmed: float = 5.0
    slow_turn: float = 0.05


PARAMETERS = OdometryParameters()


class OdometryMemory(Memory):
    """What a hypothesis has seen of the wheels."""

    #: How far the body has turned the way that they say, less the other way, rad.
    confirmed_turn = Field()


class Odometry(MeasurementModel):
    """Reads vx, vy and wz in the body frame."""

    kind, compiled, needs_heading = Kind.ODOMETRY, True, True
    memory = (OdometryMemory,)
    fault_modes = (_SLIP, _WRONG_SIGN, _WRONG_SIGN)

    def blocks(self, configuration: Configuration, tuning: Tuning) -> Iterable[Block]:
        if configuration.position:
            yield Block('odometry_errors', 3, PARAMETERS.error_std, PARAMETERS.correlation_time)

    def is_usable(self, layout: Layout) -> bool:
        return 'odometry_errors' in layout

    def switches(self, state: State) -> dict[int, float]:
        mode, confirmed = self.fault_mode(state), OdometryMemory(state).confirmed_turn
        # With nothing else to show which way is forward, the two differ only in the heading.
        wrong_signs = (MIRRORED, REVERSED) if state.layout.tilted else (MIRRORED,)
        odds, penalties = PARAMETERS.sign_odds * confirmed, {FAULTY: ONSET}
        if mode == FAULTY:
            penalties[SOUND] = RECOVERY + max(-odds, 0.0)
        if mode != SOUND:
            penalties |= dict.fromkeys(wrong_signs, ONSET + max(odds, 0.0))
        elif odds < -RECOVERY:  # as only a gyro can show, while the wheels are trusted
            penalties |= dict.fromkeys(wrong_signs, ONSET + odds)
        return {other: penalty for other, penalty in penalties.items() if other != mode}

    def switch(self, state: State, tuning: Tuning, mode: int) -> Iterable[str]:
        reset_process_noise(state, tuning)
        if mode == FAULTY:
            if self.fault_mode(state) > FAULTY:  # The other sign fails too: it may be mended.
                OdometryMemory(state).confirmed_turn = 0.0
            return ()
        # Another sign, or the way back from one, may mean the opposite heading.
        turned = mode != SOUND or HeadingMemory(state).ambiguous
        HeadingMemory(state).ambiguous = mode != SOUND
        if turned:
            return 'heading', 'odometry_errors'
        return () if state.layout.inertial else ('heading',)  # nothing has held it meanwhile

    def apply(self, step: KalmanStep, measurement: Measurement) -> None:
        state, span = step.state, min(measurement.interval, PARAMETERS.max_interval)
        used, speed = self.fault_mode(state) != FAULTY, math.hypot(*measurement.values[:2])
        if state.layout.inertial or (used and heading.is_found(state)):
            rate = attitude.angular_rate(state)[2] if state.layout.inertial else state['turn'][0]
            agreement = measurement.values[2] * rate / (abs(rate) + PARAMETERS.slow_turn)
            if not state.layout.inertial:  # Only a gyro can confirm a turn on the spot.
                agreement *= speed / (speed + heading.PARAMETERS.slow_speed)
            memory, most = OdometryMemory(state), PARAMETERS.max_confirmed
            memory.confirmed_turn = min(max(memory.confirmed_turn + agreement * span, -most), most)
        if used:
            TranslationMemory(state).last_velocity = state.time
            heading.weigh_shrinkage(state, span, speed)
            step.transform(_ramp(state, step.tuning, measurement.interval))
        super().apply(step, measurement)

    def residual(self, state: State, tuning: Tuning, measurement: Measurement) -> LocalMeasurement:
        layout, model, mode = state.layout, tuning.motion, self.fault_mode(state)
        forward, left, turn = measurement.values * (-1.0 if mode > FAULTY else 1.0)
        forward = -forward if mode == MIRRORED else forward
        errors, (speed_scale, turn_scale, veer) = (
            layout['odometry_errors'],
            state['odometry_errors'],
        )

        # The velocity is read in the frame that the body had at the time of the reading.
        angle = -turn * model.odometry_delay
        body = np.append(rotation.planar(math.cos(angle), math.sin(angle)) @ [forward, left], 0.0)
        world, turned = heading.to_world(state, heading.level(state, body))
        jacobian = np.zeros((3, layout.size))
        jacobian[:2] = -(1 + speed_scale) * turned[:2]
        jacobian[:2, 3:5] = np.eye(2)
        jacobian[:, errors] = -np.array([[world[0], 0, 0], [world[1], 0, 0], [0, turn, forward]])
        if layout.inertial:
            rate = attitude.angular_rate(state)[2]
            jacobian[2] += attitude.rate_jacobian(state)[2]
        else:
            rate, jacobian[2, layout['turn']] = state['turn'][0], 1.0
        residual = np.append(
            (1 + speed_scale) * world[:2] - state['velocity'][:2],
            (1 + turn_scale) * turn + veer * forward - rate,
        )

        speed = math.hypot(forward, left) + PARAMETERS.creep
        learned = NoiseScales(state).log_factor[Scale.HORIZONTAL]
        factor = math.exp(min(learned, translation.PARAMETERS.max_log_factor))
        walks = [factor * model.odometry_noise * speed] * 2
        walks.append(factor * model.odometry_turn_noise * (abs(turn) + speed))
        interval = min(max(measurement.interval, 1e-3), PARAMETERS.max_interval)
        spreads = np.maximum(np.sqrt(np.divide(walks, interval)), PARAMETERS.least_std)
        noise = list(map(about_median, tuning.odometry_shapes, spreads.tolist()))
        return linear_measurement(residual, jacobian, noise)


def _ramp(state: State, tuning: Tuning, interval: float) -> Transition:
    """Let the rates that no IMU gives have changed steadily since the last reading, by any amount.

    The update then corrects the coasting since that reading by the trapezoid rule.
    """
    layout, step = state.layout, Transition(state.layout)
    lead = interval / 2 + tuning.motion.odometry_delay if interval <= PARAMETERS.max_interval else 0
    span, changes = min(interval, PARAMETERS.max_interval), np.zeros((3, layout.size))
    if not translation.is_driven(state):
        changes[:2, :2], changes[:2, 3:5] = lead * np.eye(2), np.eye(2)
        changes[:2] *= PARAMETERS.acceleration * span
    if not layout.inertial:
        cosine, sine = state['heading']
        changes[2, layout['heading']], changes[2, layout['turn']] = (-lead * sine, lead * cosine), 1
        changes[2] *= PARAMETERS.angular_acceleration * span
    step.noise = changes.T @ changes
    return step
