"""Skip a reading that a driver repeats while the body turns: it belongs to an earlier attitude."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.models import rotation
from empirical_kf.models.interface import Measurement
from empirical_kf.models.memory import Field, Memory
from empirical_kf.models.process.attitude import AttitudeMemory
from empirical_kf.models.state import Kind, State

#: One each for the accelerometer, the magnetometer and the sun sensor, and six for photodiodes.
_SLOTS = 9


@dataclass(frozen=True)
class RepeatParameters:
    """When a repeated reading is no true one."""

    #: It is stale once its direction should have moved by this much, rad.
    stale_angle: float = 0.01
    #: Its sensor is stuck once that is this much (rad), after this long (s) and this many repeats:
    #: more than a coarse sensor gives by chance.
    stuck_angle: float = 0.1
    stuck_time: float = 2.0
    stuck_count: float = 5.0


PARAMETERS = RepeatParameters()


class RepeatMemory(Memory):
    """The last reading of each direction sensor."""

    #: A weighted sum of its values.
    signature = Field(_SLOTS)
    #: How often it has changed, and how often it has been repeated since.
    changes = Field(_SLOTS)
    repeats = Field(_SLOTS)
    #: The time (s) and the integral of the rate (rad) when it last changed.
    last_change = Field(_SLOTS)
    integrated_rate = Field(_SLOTS, 3)


def is_stale(
    state: State, kind: Kind, measurement: Measurement, reference: Array, only_stuck: bool = False
) -> bool:
    """Take in a reading of this world vector, and say whether to skip it."""
    memory, values, turned = RepeatMemory(state), measurement.values, AttitudeMemory(state)
    slot = kind - Kind.ACCELEROMETER + measurement.source % (_SLOTS - 3)
    signature = values[0] + 2 * values[1] + 4 * values[2]
    if signature != memory.signature[slot]:
        memory.signature[slot], memory.last_change[slot] = signature, state.time
        memory.changes[slot] += 1
        memory.repeats[slot], memory.integrated_rate[slot] = 0, turned.integrated_rate
        return False
    memory.repeats[slot] += 1
    # A sensor that has never changed may be a simulated one with no noise. With no gyro, the
    # turn is only a guess unless another sensor goes on changing.
    other = Kind.SUN if kind == Kind.MAGNETOMETER else Kind.MAGNETOMETER
    alone = memory.last_change[other - Kind.ACCELEROMETER] <= memory.last_change[slot]
    if memory.changes[slot] < 2 or (not state.layout.gyro and alone):
        return False
    body = reference @ rotation.matrix(state.quaternion)
    across = np.cross(turned.integrated_rate - memory.integrated_rate[slot], body)
    angle = math.sqrt(across @ across / max(body @ body, 1e-300))
    if (
        angle > PARAMETERS.stuck_angle
        and state.time - memory.last_change[slot] > PARAMETERS.stuck_time
        and memory.repeats[slot] >= PARAMETERS.stuck_count
    ):
        state.status.stuck[kind] += 1
        state.status.last_stuck[kind] = state.time
        state.watch(kind)
        return True
    return not only_stuck and angle > PARAMETERS.stale_angle
