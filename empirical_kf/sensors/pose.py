"""The update by one component of any sensor of the pose.

    reading = measure(position - delay velocity, rotation) + offset + bias + f(e)

A linear ``measure`` is applied here. For any other, `estimation.pose_policy` has left its
regression among the held values. That module also decides what a step in the readings means.
"""

from __future__ import annotations

import math

import numpy as np

from empirical_kf.filtering.local import LocalMeasurement, LocalUpdate
from empirical_kf.models.state import POSE_BLOCKS, Kind, State, Transition
from empirical_kf.models.tuning import PoseSensor, Tuning
from empirical_kf.sensors.uwb import blockage, levels

#: A sensor with an offset may step. A reading this many deviations off is doubted, and not applied.
DOUBTED = 4.0
#: So many such readings in a row are a step.
STEP_READINGS = 3.0
#: The density of a reading that nothing explains, times the noise's spread.
WILD_DENSITY = 1e-3
#: The log odds against each reading being of another surface than the floor.
RAISED_COST = 1.0
#: A longer silence (s) ages the errors as if it were this long.
LONGEST_SPAN = 3600.0
#: A sensor is noisy once this share of its changes jitter. White noise gives about a half.
NOISY = 0.2
#: It is stuck once it has repeated itself for this long, s.
STUCK_TIME = 1.0


def is_due(state: State, sensor: PoseSensor, kind: int) -> bool:
    """Say whether a hypothesis needs a review before this sensor's next reading."""
    doubts = state.held['pose_doubts'][kind - Kind.POSE_0]
    return sensor.function is not None or bool(doubts >= STEP_READINGS)


def age(state: State, sensor: PoseSensor, kind: int, interval: float) -> Transition:
    """Move the offset and the biases through the time since the last reading."""
    step, at = Transition(state.layout), state.layout.start(POSE_BLOCKS[Kind(kind)])
    span = state.held['pose_span'][kind - Kind.POSE_0] = min(interval, LONGEST_SPAN)
    kept = math.exp(-span / sensor.model.bias_time)
    step.noise[at, at] = sensor.model.offset_noise * span * bool(sensor.offset)
    for index, deviation in enumerate(sensor.model.bias_deviation, at + 1):
        state.mean[index] *= kept
        step.matrix[index, index], step.noise[index, index] = kept, deviation**2 * (1 - kept**2)
    return step


def is_stale(state: State, kind: int, component: int, value: float) -> bool:
    """Note a reading, and say whether it merely repeats the last, though the sensor is noisy.

    A change jitters if it turns back the one before, and by another amount. Those of a sensor that
    is exact, or coarser than its noise, seldom do, and its repeats are true readings.
    """
    held = state.held
    last = held['pose_last'][kind - Kind.POSE_0, component]
    change, before = value - last['value'], last['change']
    stale = bool(last['jitter'] > NOISY)
    if change == 0:
        stuck = stale and not component and held['time'] > last['time'] + STUCK_TIME
        held['habits']['stuck'][kind] += stuck
        return stale
    jitters = change * before < 0 and abs(change + before) > 0.1 * abs(before)
    last['jitter'] += (float(jitters) - last['jitter']) / 32
    last['value'], last['time'], last['change'] = value, held['time'], change
    return False


def measurement(
    state: State, sensor: PoseSensor, kind: int, component: int, value: float
) -> LocalMeasurement | None:
    """Return the measurement, or None where the sensor's function has no value."""
    layout, linear = state.layout, np.zeros(state.layout.size)
    if sensor.function is None:
        linear[:3], linear[3:6] = sensor.slopes, -sensor.model.delay * np.array(sensor.slopes)
        predicted, omega = float(linear @ state.mean), 0.0
    else:
        predicted, omega, *slopes = state.held['regression']
        linear[: layout.reported] = slopes[: layout.reported]
        if math.isnan(predicted):
            return None
    at = layout.start(POSE_BLOCKS[Kind(kind)])
    errors = [at, at + 1 + component]
    linear[errors] = 1.0
    return LocalMeasurement(
        measured=np.array([value - predicted - state.mean[errors].sum()]),
        function=lambda points: np.zeros((len(points), 1)),
        curved=np.zeros((0, layout.size)),
        linear=linear[None],
        noise=[sensor.model.noise[component]],
        omega=omega,
    )


def judge(
    state: State, tuning: Tuning, kind: int, component: int, result: LocalUpdate, gate: float
) -> tuple[LocalUpdate, float]:
    """Weigh the hypothesis by a reading. Return the update to make, and the log of its density."""
    held, index = state.held, kind - Kind.POSE_0
    sensor = tuning.pose_sensors[index]
    noise = sensor.model.noise[component]
    if sensor.offset:
        total = result.variance[0] + noise.spread**2
        doubted = (result.residual[0] - noise.median) ** 2 > DOUBTED**2 * total
        held['pose_doubts'][index] = held['pose_doubts'][index] + 1 if doubted else 0
        if doubted:
            result = result._replace(distance=2 * gate)
    density = WILD_DENSITY / noise.spread
    if result.distance <= gate:
        information = result.information[0, 0]
        density += math.sqrt(information / math.tau) * math.exp(-(result.distance**2) / 2)
        if state.layout.gains:  # The levels fade by the ranges' clock, so no time is counted here.
            levels.learn_motion(state, tuning, result, 1.0, 0.0)
    share = min(held['pose_span'][index] * blockage.EVIDENCE_RATE, blockage.EVIDENCE_SHARE)
    held['weight'] += share * (math.log(density) - RAISED_COST * held['pose_raised'][index])
    return result, math.log(density)
