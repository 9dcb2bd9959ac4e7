"""Photodiodes, each of which reads the cosine of the Sun's angle to its normal."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.errors import EmpiricalKfError
from empirical_kf.filtering.local import LocalMeasurement
from empirical_kf.models.builtin import HEAVY_TAILED
from empirical_kf.models.interface import Measurement
from empirical_kf.models.parameters import Model
from empirical_kf.models.process.attitude import attitude_before
from empirical_kf.models.process.rigid_body import OrbitMemory
from empirical_kf.models.state import Block, Configuration, Kind, State
from empirical_kf.models.tuning import Cells, Tuning
from empirical_kf.sensors import repeats
from empirical_kf.sensors.directions import (
    DirectionModel,
    Observations,
    SpellMemory,
    direction_measurement,
)
from empirical_kf.sensors.repeats import RepeatMemory
from empirical_kf.sensors.sun import albedo
from empirical_kf.sensors.sun.measurement import SunMemory

#: The error of the cosine, where none was learned.
NOISE = HEAVY_TAILED.transformed(0.1)
#: The points that stand for a cone, 5° apart.
_CIRCLE = np.array([[math.cos(at), math.sin(at)] for at in np.radians(np.arange(0, 360, 5))])


def cells(model: Model, settings: Mapping[str, Any]) -> Cells:
    """Return the diodes that are set. A model of another number of them gives no noise."""
    normals = np.reshape(settings['photodiode_normals'] or (), (-1, 3))
    lengths = np.linalg.norm(normals, axis=1, keepdims=True)
    if not lengths.all():
        raise EmpiricalKfError('parameter photodiode_normals holds a normal of zero length')
    noise = model.photodiodes if len(model.photodiodes) == len(normals) else (NOISE,) * len(normals)
    normals = normals / lengths
    if len(model.photodiode_errors) == normals.size:
        normals = normals + np.reshape(model.photodiode_errors, (-1, 3))
    return Cells((model.photodiode_gain or 1.0) * normals, noise, settings['sun_threshold'])


class Photodiodes(DirectionModel):
    """``cosine = normal . R^T (sun + albedo earthlight) + f(e)``, for each diode that is lit."""

    kind, direction = Kind.PHOTODIODES, 'sun'
    memory, compiled = (SunMemory, RepeatMemory, SpellMemory, OrbitMemory), True

    def blocks(self, configuration: Configuration, tuning: Tuning) -> Iterable[Block]:
        if configuration.in_orbit:
            yield Block('albedo', 1, tuning.albedo.deviation, tuning.albedo.time)
            yield Block('stray_light', 3, tuning.albedo.stray_deviation, tuning.albedo.stray_time)

    def residual(
        self, state: State, tuning: Tuning, measurement: Measurement
    ) -> LocalMeasurement | None:
        diodes, diode = tuning.cells[self.kind], measurement.source
        reference = SunMemory(state).reference
        if repeats.is_stale(state, self.kind, measurement, reference):
            return None
        sensor = attitude_before(state, tuning.sun.delay) @ tuning.sun_mounting
        view, linear = (sensor @ diodes.normals[diode])[None], np.zeros((1, state.layout.size))
        cosine, noise = measurement.values[:1], [diodes.noise[diode]]
        if 'albedo' in state.layout:
            earth = albedo.earthlight(OrbitMemory(state).position, reference, view[0])
            strength, reflected = tuning.albedo.mean + state['albedo'][0], view[0] @ earth
            faint = cosine[0] < albedo.PARAMETERS.brightest * strength * reflected
            if faint and view[0] @ reference < 0:
                return None
            reference, linear[0, state.layout['albedo']] = reference + strength * earth, reflected
            linear[0, state.layout['stray_light']] = diodes.normals[diode]
            cosine = cosine - diodes.normals[diode] @ state['stray_light']
        return direction_measurement(state, cosine, view, reference, linear, noise)

    def observe(self, state: State, tuning: Tuning, events: Array) -> Observations:
        return _solve_for_sun(tuning, events)


def _solve_for_sun(tuning: Tuning, events: Array) -> Observations:
    """Solve for the Sun from the diodes that were last lit. Fewer than three leave a cone."""
    diodes, last = tuning.cells[Kind.PHOTODIODES], events[events[:, 0] == events[-1, 0]]
    lit, time = last[:, 2].astype(int), last[-1:, 0] - tuning.sun.delay
    vector, _, rank, _ = np.linalg.lstsq(diodes.normals[lit], last[:, 3], rcond=0.1)
    spread, body = max(diodes.noise[at].spread for at in lit), (tuning.sun_mounting @ vector)[None]
    if rank == 3:
        return Observations(time, body, spread**2)
    # Near a cosine of one, an error of the cosine is an error of its root in the angle.
    cone = math.acos(min(float(np.linalg.norm(vector)), 1.0))
    variance = spread**2 / max(math.sin(cone) ** 2, spread)
    unseen = np.linalg.svd(diodes.normals[lit])[2][rank:]
    possible = vector + math.sin(cone) * (_CIRCLE @ unseen if rank == 1 else unseen * [[1], [-1]])
    # A dark diode says that the Sun is not before it.
    cosines = possible @ np.delete(diodes.normals, lit, axis=0).T
    possible = possible[(cosines < diodes.threshold + spread).all(axis=1)]
    return Observations(time, body, variance, cone, possible @ tuning.sun_mounting.T)
