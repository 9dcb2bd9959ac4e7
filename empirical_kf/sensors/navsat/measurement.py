"""A GNSS fix, in east, north and up about a reference place on the Earth.

    fix = origin + R(yaw) (antenna - middle) + errors

The place of the anchors' middle and the map's yaw are states, which a datum fixes. With none, the
yaw's pair starts at zero, so fixes do not move the body until they have placed the map.
With no anchors either, the map is east, north and up at the first fix.
"""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.models import rotation
from empirical_kf.models.geodesy import Datum
from empirical_kf.models.interface import Measurement, Place
from empirical_kf.models.kalman_step import KalmanStep
from empirical_kf.models.memory import Field, Memory
from empirical_kf.models.process import heading
from empirical_kf.models.state import FAULTY, Block, Configuration, Kind, State, Transition
from empirical_kf.models.tuning import Tuning
from empirical_kf.sensors import fixes, frames

ORIGIN, YAW = 'navsat_origin', 'navsat_yaw'
#: How far from the anchors the first fix may be, m.
_UNKNOWN_ORIGIN = 1000.0


class NavsatMemory(Memory):
    """What the states are relative to."""

    #: The geodetic place about which east, north and up are taken.
    reference = Field(3)
    #: Whether the map is east, north and up there, since nothing else has defined it.
    provisional = Field()


class Navsat(fixes.FixModel):
    """Reads a latitude, a longitude and an altitude, with a covariance in east, north and up."""

    kind, size, parts = Kind.NAVSAT, 3, 2
    bias, deviations = 'navsat_bias', (1.5, 1.5, 3.0)
    memory = (fixes.FixMemory, NavsatMemory)
    fault_modes = ('it sees multipath, as near walls and indoors, or datum is wrong',)

    def blocks(self, configuration: Configuration, tuning: Tuning) -> Iterable[Block]:
        yield from super().blocks(configuration, tuning)
        if configuration.position:
            yield Block(ORIGIN, 3)
            yield Block(YAW, 2)

    def pack(self, values: Array, covariance: Array) -> tuple[Array, Array]:
        """Refuse what is no place on the Earth. A receiver with no fix may give 0, 0."""
        latitude, longitude, altitude = np.abs(values).T
        valid = (latitude <= 90) & (longitude <= 360) & (latitude + longitude > 0)
        values, covariance = self.completed(values, covariance)
        return np.where((valid & ~(altitude > 1e5))[:, None], values, 1e100), covariance

    def switch(self, state: State, tuning: Tuning, mode: int) -> Iterable[str]:
        placed = YAW in state.layout and frames.is_found(state, YAW)
        return (self.bias,) if placed else (self.bias, ORIGIN, YAW)

    def initialise(self, state: State, tuning: Tuning, measurement: Measurement) -> Place | None:
        if self.is_absent(measurement, fixes.HORIZONTAL):
            return None
        sensor, memory = tuning.mounted[self.kind], NavsatMemory(state)
        if not (sensor.model.datum or tuning.anchor_count or state.layout.configuration.position):
            lift = sensor.position[2] + (tuning.height or 0.0)
            memory.reference, memory.provisional = measurement.values - [0.0, 0.0, lift], True
        if (datum := find_datum(state, tuning) or self._first_datum(state, tuning)) is None:
            return None
        lever, turn = sensor.position, datum.to_enu
        position = self._in_map(datum, measurement) - [0.0, 0.0, lever[2]]
        covariance = turn.T @ self.error_covariance(tuning, measurement) @ turn
        covariance[:2, :2] += lever[:2] @ lever[:2] * np.eye(2)
        return Place(position, covariance, not self.is_absent(measurement, fixes.VERTICAL))

    def apply(self, step: KalmanStep, measurement: Measurement) -> None:
        state = step.state
        if measurement.source == 0 and self.fault_mode(state) != FAULTY:
            transition = Transition(state.layout)
            if not (state[YAW].any() or state.block_covariance(YAW).any()):
                self._place_map(state, step.tuning, measurement, transition)
            elif frames.is_found(state, YAW):
                frames.normalise(state, YAW, transition)
            step.transform(transition)
        super().apply(step, measurement)

    def miss(
        self, state: State, tuning: Tuning, measurement: Measurement
    ) -> tuple[Array, Array, float] | None:
        layout, sensor = state.layout, tuning.mounted[self.kind]
        part, lift = fixes.PARTS[measurement.source], state.block_covariance(ORIGIN)[2, 2]
        if part == fixes.VERTICAL and tuning.height is not None and not lift:
            return None
        jacobian = fixes.position_jacobian(state, sensor.model.delay)
        antenna, omitted = jacobian @ state.mean - tuning.middle, 0.0
        if 'heading' in layout or layout.inertial:
            lever, turning = heading.to_world(state, heading.level(state, sensor.position))
            antenna, jacobian = antenna + lever, jacobian + turning
        else:
            antenna[2] += sensor.position[2]
            omitted = sensor.position[:2] @ sensor.position[:2] / 2
        # The product of the yaw's error and the position's is all that is not linear.
        doubt = state.block_covariance(YAW).trace()
        omitted += doubt * state.block_covariance('position')[:2, :2].trace() / 2
        turn = np.eye(3)
        turn[:2, :2] = rotation.planar(*state[YAW])
        jacobian = turn @ jacobian
        jacobian[:2, layout[YAW]] = rotation.planar(*antenna[:2])
        jacobian[:, layout[ORIGIN]] = np.eye(3)
        fix = self._in_map(Datum(*NavsatMemory(state).reference), measurement)
        residual = fix - state[ORIGIN] - turn @ antenna
        return residual[part], jacobian[part], omitted * (part == fixes.HORIZONTAL)

    def _in_map(self, datum: Datum, measurement: Measurement) -> Array:
        latitude, longitude, altitude = measurement.values
        absent = self.is_absent(measurement, fixes.VERTICAL)
        return datum.to_map([latitude, longitude, datum.altitude if absent else altitude])

    def _first_datum(self, state: State, tuning: Tuning) -> Datum | None:
        """Return the datum that is given or learned or, with no anchors, that of the first fix."""
        given, memory = tuning.mounted[self.kind].model.datum, NavsatMemory(state)
        if not given and memory.provisional and not tuning.anchor_count:
            return Datum(*memory.reference.tolist())
        return Datum(*given) if given else None

    def _place_map(
        self, state: State, tuning: Tuning, measurement: Measurement, transition: Transition
    ) -> None:
        """Give the map's place and yaw their prior."""
        origin, yaw = state.layout[ORIGIN], state.layout[YAW]
        model, noise = tuning.mounted[self.kind].model, transition.noise
        memory = NavsatMemory(state)
        if (datum := self._first_datum(state, tuning)) is None:
            memory.reference, memory.provisional = measurement.values, False
            noise[origin, origin] = _UNKNOWN_ORIGIN**2 * np.eye(3)
            noise[yaw, yaw] = frames.EVEN * np.eye(2)
            return
        memory.reference, memory.provisional = datum[:3], not model.datum
        state.mean[origin] = datum.to_enu @ tuning.middle
        state.mean[yaw] = math.cos(datum.yaw), math.sin(datum.yaw)
        horizontal, vertical, angle = np.square(model.datum_deviation)
        noise[origin, origin] = np.diag([horizontal, horizontal, vertical])
        noise[yaw, yaw] = angle * frames.across(state[YAW])


def find_datum(state: State, tuning: Tuning) -> Datum | None:
    """Return the datum that a hypothesis holds, if it has placed the map."""
    if YAW not in state.layout or not frames.is_found(state, YAW):
        return None
    yaw = math.atan2(state[YAW][1], state[YAW][0])
    reference = Datum(*NavsatMemory(state).reference.tolist())
    return reference.moved(state[ORIGIN] - reference._replace(yaw=yaw).to_enu @ tuning.middle, yaw)
