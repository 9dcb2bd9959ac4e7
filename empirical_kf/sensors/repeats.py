"""Skip a reading that a driver repeats while the body turns: it belongs to an earlier attitude."""

from __future__ import annotations

import math

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.models import rotation
from empirical_kf.models.habits import REPEAT_SLOTS
from empirical_kf.models.state import Kind, State
from empirical_kf.sensors.imu import gyro

#: A repeat is stale once its direction should have moved by this much (rad).
STALE_ANGLE = 0.01
#: Its sensor is stuck once that is this much (rad), after this long (s) and this many repeats: more
#: than a coarse sensor gives by chance.
STUCK_ANGLE, STUCK_TIME, STUCK_COUNT = 0.1, 2.0, 5


def is_stale(state: State, kind: int, source: int, values: Array) -> bool:
    """Take in a direction sensor's reading, and say whether to skip it."""
    held, habits = state.held, state.held['habits']
    last = habits['repeats'][kind - Kind.ACCELEROMETER + source % (REPEAT_SLOTS - 3)]
    signature = values[0] + 2 * values[1] + 4 * values[2]
    if signature != last[0]:
        last[:] = signature, last[1] + 1, held['time'], 0, *habits['turned']
        return False
    last[3] += 1
    # A sensor that has never changed may be a simulated one with no noise. With no gyro, the
    # turn is only a guess unless another sensor goes on changing.
    other = Kind.SUN if kind == Kind.MAGNETOMETER else Kind.MAGNETOMETER
    alone = habits['repeats'][other - Kind.ACCELEROMETER, 2] <= last[2]
    if last[1] < 2 or ('gyro_bias' not in state.layout and alone):
        return False
    reference = held['field_reference' if kind == Kind.MAGNETOMETER else 'sun_reference']
    matrix = rotation.matrix(held['quaternion'])
    seen = matrix[2] if kind == Kind.ACCELEROMETER else reference @ matrix
    across = np.cross(habits['turned'] - last[4:], seen)
    angle = math.sqrt(across @ across / max(seen @ seen, 1e-300))
    if angle > STUCK_ANGLE and held['time'] - last[2] > STUCK_TIME and last[3] >= STUCK_COUNT:
        habits['stuck'][kind] += 1
        habits['stuck_time'][kind] = held['time']
        gyro.watch(state, kind)
        return True
    # The accelerometer is integrated, so a reading left out would be a false impulse.
    return kind != Kind.ACCELEROMETER and angle > STALE_ANGLE
