"""What each direction sensor sees now, from its last readings and without the filter's attitude."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.estimation.belief import Belief
from empirical_kf.estimation.notices import Notices
from empirical_kf.models import rotation, vectors
from empirical_kf.models.state import Kind
from empirical_kf.models.tuning import GRAVITY, Tuning

#: Readings older than this (s) are not used.
_OLDEST = 1.5
#: With a gyro, a sensor's readings over this long (s) are pooled.
_POOLED = 0.5
#: How fast (rad/s) an old reading loses its worth, with a gyro and without.
_STALING = (0.05, 0.5)
#: Deviation (rad) of the direction of gravity, for the accelerations that pooling leaves.
_GRAVITY_DEVIATION = 0.15


@dataclass(frozen=True, eq=False)
class Sighting:
    """A vector in the body's present frame, and the variance of its direction (rad^2)."""

    body: Array
    variance: float


class _Carrier:
    """Carries earlier readings into the body's present frame, by the gyro if there is one."""

    def __init__(self, tuning: Tuning, gyro: Array, now: float) -> None:
        self._now, self._times = now, gyro[:, 0]
        self._rates = gyro[:, 3:] @ tuning.gyro_to_body.T
        # Row i turns the body's frame at gyro reading i into its present one.
        turns = rotation.exponential(-self._rates * np.diff(self._times, append=now)[:, None])
        for reach in 2 ** np.arange(len(gyro).bit_length()):
            turns[:-reach] = rotation.multiply(turns[reach:], turns[:-reach])
        self._turns = turns

    def pool(self, times: Array, body: Array, variance: float) -> Sighting:
        """Return the median of a sensor's last vectors, with their scatter added to ``variance``."""
        carried = len(self._times) > 0
        keep = times >= times[-1] - _POOLED * carried
        times, body = times[keep], body[keep]
        if carried:
            index = np.maximum(np.searchsorted(self._times, times, side='right') - 1, 0)
            lead = rotation.exponential(self._rates[index] * (times - self._times[index])[:, None])
            turns = rotation.matrix(rotation.multiply(self._turns[index], lead))
            body = np.einsum('nij,nj->ni', turns, body)
        middle = np.median(body, axis=0)
        scatter = np.median(np.sum((body - middle) ** 2, axis=1)) / max(middle @ middle, 1e-24)
        staleness = _STALING[not carried] * (self._now - times[-1])
        return Sighting(middle, variance + scatter / 2 + staleness**2)


def sight(belief: Belief, recent: Array, notices: Notices) -> dict[Kind, Sighting]:
    """Return a sighting for each direction sensor among the last events, shape (n, 6)."""
    tuning, now = belief.tuning, recent[-1, 0]
    recent = recent[recent[:, 0] >= now - _OLDEST]
    rows = {kind: recent[recent[:, 1] == kind] for kind in Kind}
    carrier, found = _Carrier(tuning, rows[Kind.GYRO], now), {}
    if len(force := rows[Kind.ACCELEROMETER]):
        body = force[:, 3:] @ tuning.imu_mounting.T
        gravity = carrier.pool(force[:, 0], body, _GRAVITY_DEVIATION**2)
        size = np.linalg.norm(gravity.body)
        if abs(size / GRAVITY - 1) < 0.5:
            found[Kind.ACCELEROMETER] = gravity
            notices.resolved('gravity')
        elif Kind.ACCELEROMETER not in belief.mode.running and size > 0.05 * GRAVITY:
            notices.problem(
                'gravity',
                f'the accelerometer reads {size:.3g} and is not used; it must be in m/s², and '
                'read 9.8 upward at rest',
            )
    if len(field := rows[Kind.MAGNETOMETER]):
        model = tuning.magnetometer
        body = vectors.corrected(model, field[:, 3:]) @ tuning.magnetometer_mounting.T
        errors = (model.noise[0].spread, model.bias_deviation, model.disturbance_deviation)
        variance = np.sum(np.square(errors)) / max(body[-1] @ body[-1], 1e-24)
        found[Kind.MAGNETOMETER] = carrier.pool(field[:, 0] - model.delay, body, variance)
    if len(sun := rows[Kind.SUN]):
        units = sun[:, 3:] / np.linalg.norm(sun[:, 3:], axis=1, keepdims=True)
        body = vectors.corrected(tuning.sun, units) @ tuning.sun_mounting.T
        variance = tuning.sun.noise[0].spread ** 2 + tuning.sun.bias_deviation**2
        found[Kind.SUN] = carrier.pool(sun[:, 0] - tuning.sun.delay, body, variance)
    if len(diodes := rows[Kind.PHOTODIODES]):
        lit = diodes[diodes[:, 0] == diodes[-1, 0]]
        vector, variance = _sun_from_diodes(tuning, lit[:, 2].astype(int), lit[:, 3])
        body = (tuning.sun_mounting @ vector)[None]
        found[Kind.PHOTODIODES] = carrier.pool(lit[-1:, 0] - tuning.sun.delay, body, variance)
    return {kind: seen for kind, seen in found.items() if np.linalg.norm(seen.body) > 1e-12}


def _sun_from_diodes(tuning: Tuning, lit: Array, cosines: Array) -> tuple[Array, float]:
    """Return the direction to the Sun in the sensor's frame, and its variance."""
    vector, _, rank, _ = np.linalg.lstsq(tuning.normals[lit], cosines, rcond=0.1)
    # With too few diodes lit, the part of the direction that they cannot see is unknown.
    unseen = (rank < 3) * max(1 - vector @ vector, 0.1)
    return vector, max(tuning.photodiodes[diode].spread for diode in lit) ** 2 + unseen
