"""A textbook multiplicative EKF, with a gyro or with Euler's equations, set up with ground truth.

Its states are the attitude, the gyro's bias or the rate, and the magnetometer's bias. It starts at
the true attitude. Its magnetometer's iron, its noises and its inertia come from a learning run's
ground truth. All of a recording's sensors must share their stamps.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.transform import Rotation

from empirical_kf.arrays import Array
from empirical_kf.estimation import Estimates, Recording
from empirical_kf.models.orbit import Orbit
from empirical_kf.models.rotation import skew
from empirical_kf.report import score

#: The field is scaled to about 1, T.
_FIELD = 3e-5
#: The inertia's error, as a drawing leaves it.
_INERTIA_ERROR = np.array([1.02, 0.98, 1.02])
#: The densities that are tried: of the bias's walk with a gyro, and else of the rate's.
_WALKS = {True: (1e-11, 1e-10, 1e-9), False: (1e-11, 1e-9, 1e-7, 1e-5)}
#: A component whose normalised innovation squared is more is left out.
_GATE = 25.0


@dataclass(frozen=True)
class Mekf:
    """The peer, as it was set up.

    Attributes:
        iron: Shape (4, 3): the true field is the reading, with a 1 appended, times this.
        variances: Of each sensor's components.
        inertia: Shape (3, 3), up to a factor.
        walk: The density of the random walk of the bias or the rate, rad^2/s^3.
    """

    iron: Array
    variances: dict[str, float]
    inertia: Array
    walk: float = 0.0

    def run(self, recording: Recording) -> Estimates:
        """Return its estimates."""
        time, true = recording.truth.attitude.time, recording.truth.attitude.values
        gyro = recording.readings['gyro'].values if 'gyro' in recording.readings else None
        sensors, inverse = _vectors(recording, self.iron), np.linalg.inv(self.inertia)
        to_world, state = Rotation.from_quat(true[0]).as_matrix(), np.zeros(9)
        covariance = np.diag(np.repeat([0.05, 0.01, 0.02], 3) ** 2)
        if gyro is None:
            state[3:6] = _rates(recording)[0]
        matrices, covariances = [], []
        for row, span in enumerate(np.diff(time, prepend=time[0])):
            step, rate = np.eye(9), state[3:6].copy()
            if gyro is None:
                half = rate - inverse @ skew(rate) @ self.inertia @ rate * span / 2
                state[3:6] -= inverse @ skew(half) @ self.inertia @ half * span
                slope = inverse @ (skew(self.inertia @ half) - skew(half) @ self.inertia)
                step[3:6, 3:6] += slope * span + slope @ slope * span**2 / 2
                rate, step[:3, 3:6] = half, to_world * span
            else:
                rate, step[:3, 3:6] = (gyro[row - 1] + gyro[row]) / 2 - rate, -to_world * span
            to_world = to_world @ _turn(rate * span)
            noise = np.repeat([self.variances.get('gyro', 0.0) * span, self.walk, 1e-9], 3)
            covariance = step @ covariance @ step.T + np.diag(noise * span)
            covariance, change = (covariance + covariance.T) / 2, np.zeros(9)
            for name, normals, references, readings in sensors:
                jacobian = np.zeros((len(normals), 9))
                jacobian[:, :3] = normals @ to_world.T @ skew(references[row])
                jacobian[:, 6:] = normals * (name == 'magnetometer')
                errors = readings[row] - normals @ (references[row] @ to_world) - jacobian @ state
                for error, slope in zip(errors, jacobian):
                    cross = covariance @ slope
                    variance, error = slope @ cross + self.variances[name], error - slope @ change
                    if error**2 < _GATE * variance:  # a dark sensor's NaN fails too
                        change += cross * error / variance
                        covariance = covariance - np.outer(cross, cross) / variance
            to_world = _turn(change[:3]) @ to_world
            state[3:] = np.clip(state[3:] + change[3:], -0.5, 0.5)  # a lost run stays finite
            matrices.append(to_world)
            covariances.append(covariance[:3, :3])
        quaternion = Rotation.from_matrix(matrices).as_quat()
        return Estimates(time, quaternion=quaternion, attitude_covariance=np.array(covariances))


def tuned_mekf(lesson: Recording) -> Mekf:
    """Return the peer that does best on a run with ground truth."""
    to_body, rates = Rotation.from_quat(lesson.truth.attitude.values).inv(), _rates(lesson)
    _, _, field, readings = _vectors(lesson, np.eye(4)[:, :3])[0]
    design = np.column_stack([readings, np.ones(len(readings))])
    # A weak prior holds the iron where a motion cannot show it.
    normal = design.T @ design + np.eye(4)
    iron = np.eye(4)[:, :3] + np.linalg.solve(normal, design.T @ (to_body.apply(field) - readings))
    variances = {
        name: float(np.nanmean((readings - to_body.apply(references) @ normals.T) ** 2))
        for name, normals, references, readings in _vectors(lesson, iron)
    }
    gyro = 'gyro' in lesson.readings
    if gyro:
        variances['gyro'] = float(np.diff(lesson.readings['gyro'].values - rates, axis=0).var())
    # Euler's equations are linear in the inertia, which is their null vector.
    shapes = np.array([np.outer(a, b) + np.outer(b, a) for a in np.eye(3) for b in np.eye(3)])
    shapes = shapes[[0, 1, 2, 4, 5, 8]]
    slopes = np.gradient(rates, lesson.truth.attitude.time, axis=0)
    terms = (slopes @ shapes + np.cross(rates, rates @ shapes))[:, 2:-2].reshape(6, -1)
    inertia = np.tensordot(np.linalg.eigh(terms @ terms.T)[1][:, 0], shapes, axes=1)
    inertia = inertia / inertia.trace() * np.outer(_INERTIA_ERROR, _INERTIA_ERROR) ** 0.5
    free = np.linalg.eigvalsh(inertia)[0] > 0.02
    peer = Mekf(iron, variances, inertia if free else np.eye(3))
    peers = [replace(peer, walk=walk) for walk in _WALKS[gyro]]
    return min(peers, key=lambda one: score(one.run(lesson), lesson.truth).attitude.rms)


def _vectors(recording: Recording, iron: Array) -> list[tuple[str, Array, Array, Array]]:
    """Return each sensor's name, the normals of its components, its references and its readings."""
    read, time = recording.readings, recording.truth.attitude.time
    field, sun = Orbit(recording.parameters['tle']).references(time)
    raw = np.column_stack([read['magnetometer'].values / _FIELD, np.ones(len(time))])
    found, lit = [('magnetometer', np.eye(3), field / _FIELD, raw @ iron)], sun.any(axis=1)[:, None]
    if 'sun' in read:
        found.append(('sun', np.eye(3), sun, np.where(lit, read['sun'].values, np.nan)))
    if 'photodiodes' in read:
        normals = np.reshape(recording.parameters['photodiode_normals'], (-1, 3))
        values = read['photodiodes'].values
        found.append(('photodiodes', normals, sun, np.where(lit & (values > 0.4), values, np.nan)))
    if 'star_tracker' in read:
        stars = np.full((len(time), 3, 3), np.nan)
        rows = np.searchsorted(time, read['star_tracker'].time)
        stars[rows] = Rotation.from_quat(read['star_tracker'].values).as_matrix()
        for index, axis in enumerate(np.eye(3)[:2]):
            found.append(
                (f'star {index}', np.eye(3), np.tile(axis, (len(time), 1)), stars[:, index])
            )
    return found


def _rates(recording: Recording) -> Array:
    attitude, time = (
        Rotation.from_quat(recording.truth.attitude.values),
        recording.truth.attitude.time,
    )
    rates = (attitude[:-2].inv() * attitude[2:]).as_rotvec() / (time[2:] - time[:-2])[:, None]
    return np.vstack([rates[:1], rates, rates[-1:]])


def _turn(vector: Array) -> Array:
    angle, cross = float(np.sqrt(vector @ vector)) + 1e-12, skew(vector)
    return (
        np.eye(3) + np.sin(angle) / angle * cross + (1 - np.cos(angle)) / angle**2 * cross @ cross
    )
