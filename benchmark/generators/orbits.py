"""Seeded CubeSats in low orbit. No model of the filter's is used but the orbit's references."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.signal import lfilter
from scipy.spatial.transform import Rotation

from empirical_kf.arrays import Array
from empirical_kf.estimation import Recording, Series, Truth
from empirical_kf.models.orbit import Orbit

#: The elements' epoch, 2026-03-20, as Unix time.
EPOCH = 1773964800.0
CUBE = np.array([[1, 0, 0], [-1, 0, 0], [0, 1, 0], [0, -1, 0], [0, 0, 1], [0, 0, -1]], float)
_MU, _RADIUS, _PERIOD = 3.986004418e14, 6.371e6, 5700.0


@dataclass(frozen=True)
class Mission:
    """What a satellite does and carries, beside its magnetometer.

    Attributes:
        motion: 'tumbling', 'nadir' (held by wheels and pulsed coils), or 'slewing'.
        sensors: Any of the names of `Recording.readings`.
    """

    motion: str
    sensors: tuple[str, ...]


MISSIONS = {
    'no gyro': Mission('tumbling', ('sun',)),
    'no gyro, photodiodes': Mission('tumbling', ('photodiodes', 'currents')),
    'no gyro, slewing': Mission('slewing', ('sun',)),
    'no gyro, slewing, wheels known': Mission('slewing', ('sun', 'wheel_momentum')),
    'photodiodes': Mission('tumbling', ('gyro', 'photodiodes', 'currents')),
    'magnetometer alone': Mission('tumbling', ('gyro', 'currents')),
    'nadir': Mission('nadir', ('gyro', 'sun', 'currents')),
    'nadir, currents unknown': Mission('nadir', ('gyro', 'sun')),
    'star tracker': Mission('slewing', ('gyro', 'star_tracker')),
}


def simulate_mission(
    mission: Mission, hardware: int, run: int, duration: float = _PERIOD, phase: float | None = None
) -> Recording:
    """Return readings at 1 Hz, with the orbit's elements among the parameters.

    Args:
        mission: What is simulated.
        hardware: The seed of the inertia, the dipole and the sensors' errors.
        run: The seed of the orbit, the motion and the noise.
        duration: s.
        phase: Where the run starts, in degrees from the noon side of the orbit. Unset: anywhere.
    """
    kit, draw = np.random.default_rng([1, hardware]), np.random.default_rng([2, hardware, run])
    anomaly = draw.uniform(0, 360) if phase is None else phase
    tle = elements(draw.choice([51.6, 97.5]), draw.uniform(0, 40), anomaly)
    time, orbit = EPOCH + np.arange(duration), Orbit(tle)
    field, sun, position = orbit.surroundings(time)
    field = field + _gauss_markov(draw, field.shape, 4e-8, 100.0)
    axes = Rotation.from_rotvec(kit.normal(0, 0.03, 3)).as_matrix()
    inertia = axes * [0.036, kit.uniform(0.030, 0.035), kit.uniform(0.007, 0.025)] @ axes.T
    body = _Body(inertia, kit.normal(0, 0.003, 3), position, field)
    if mission.motion == 'tumbling':
        attitude, rate = body.tumble(draw)
    else:
        attitude, rate = _steer(mission.motion, orbit, time, draw)
    to_body = attitude.inv()
    cosines = np.maximum(to_body.apply(sun) @ CUBE.T, 0.0)

    pulses = (np.arange(len(time)) % 60 < 8) * (mission.motion == 'nadir')
    coils = draw.normal(0, 0.05, (len(time) // 60 + 1, 3)).repeat(60, axis=0)[: len(time)]
    currents = np.hstack([cosines, coils * pulses[:, None]])
    coupling = np.vstack([kit.normal(0, 3e-7, (6, 3)), kit.normal(0, 5e-5, (3, 3))])
    coupling *= 'currents' in mission.sensors or mission.motion == 'nadir'
    spikes = draw.normal(0, 3e-6, field.shape) * (draw.random((len(time), 1)) < 0.005)
    gains, drift = kit.normal(1, 0.025, 6), kit.normal(0, 5e-4, 3)
    readings = {
        'magnetometer': _misread(to_body.apply(field), kit, 0.015, 2e-6)
        + currents @ coupling
        + kit.uniform(5e-8, 2e-7) * draw.normal(size=field.shape)
        + spikes,
        'sun': _misread(to_body.apply(sun), kit, 0.002, 0.0)
        + kit.uniform(0.001, 0.005) * draw.normal(size=sun.shape),
        'gyro': _misread(rate, kit, 0.003, 0.002)
        + np.outer(np.sin(math.tau * (time - EPOCH) / _PERIOD + math.radians(anomaly)), drift)
        + draw.normal(0, 0.001, 3)
        + kit.uniform(5e-5, 3e-4) * draw.normal(size=rate.shape),
        'currents': currents,
    }
    if 'photodiodes' in mission.sensors:
        light = cosines + _earthlight(attitude, position, sun, draw)
        readings['photodiodes'] = gains * light + draw.normal(0, 0.005, light.shape)
    if 'wheel_momentum' in mission.sensors:
        readings['wheel_momentum'] = body.wheels(attitude, rate)
    errors = Rotation.from_rotvec(draw.normal(0, [5e-5, 5e-5, 3e-4], rate.shape))
    readings['star_tracker'] = (attitude * errors).as_quat()
    series = {name: Series(time, readings[name]) for name in ('magnetometer', *mission.sensors)}
    if 'star_tracker' in series:  # it is blinded for a fifth of the time
        series['star_tracker'] = series['star_tracker'].select((time - EPOCH) % 1000 < 800)
    parameters: dict[str, object] = {'tle': tle}
    if 'photodiodes' in series:
        parameters['photodiode_normals'] = tuple(CUBE.ravel().tolist())
    if 'wheel_momentum' in series:
        parameters['inertia'] = tuple((inertia.diagonal() * kit.normal(1, 0.02, 3)).tolist())
    truth = Truth(attitude=Series(time, attitude.as_quat()))
    return Recording(name=f'{hardware}/{run}', readings=series, truth=truth, parameters=parameters)


def elements(inclination: float, node: float, anomaly: float) -> str:
    """Return the TLE of an orbit at 500 km. Its angles are in degrees."""
    lines = (
        '1 99999U 26001A   26079.00000000  .00000000  00000-0  00000+0 0    0',
        f'2 99999 {inclination:8.4f} {node:8.4f} 0010000   0.0000 {anomaly:8.4f} 15.15789474    0',
    )
    sums = (sum(int(mark) for mark in line if mark.isdigit()) + line.count('-') for line in lines)
    return '\n'.join(f'{line}{total % 10}' for line, total in zip(lines, sums))


@dataclass(frozen=True)
class _Body:
    inertia: Array
    dipole: Array
    position: Array
    field: Array

    def torque(self, to_world: Array, position: Array, field: Array) -> Array:
        """Return that of gravity gradient and the dipole, in the body frame."""
        place = position @ to_world
        gradient = 3 * _MU / (place @ place) ** 2.5 * _cross(place, self.inertia @ place)
        return gradient + _cross(self.dipole, field @ to_world)

    def tumble(self, draw: np.random.Generator) -> tuple[Rotation, Array]:
        """Integrate the momentum in the world frame, by Runge-Kutta steps of a second."""
        inverse, axis = np.linalg.inv(self.inertia), draw.normal(size=3)
        to_world = Rotation.from_quat(draw.normal(size=4)).as_matrix()
        rate = draw.uniform(0.02, 0.08) * axis / np.linalg.norm(axis)
        states = [np.vstack([to_world, to_world @ self.inertia @ rate])]
        outside = np.stack([self.position, self.field], axis=1)

        def slope(state: Array, around: Array) -> Array:
            x, y, z = inverse @ (state[3] @ state[:3])
            turning = state[:3] @ [[0, -z, y], [z, 0, -x], [-y, x, 0]]
            return np.vstack([turning, state[:3] @ self.torque(state[:3], *around)])

        for start, end in zip(outside, outside[1:]):
            first = slope(state := states[-1], start)
            second = slope(state + first / 2, (start + end) / 2)
            third = slope(state + second / 2, (start + end) / 2)
            states.append(state + (first + 2 * (second + third) + slope(state + third, end)) / 6)
        attitude = Rotation.from_matrix(np.array(states)[:, :3])
        return attitude, attitude.inv().apply(np.array(states)[:, 3]) @ inverse

    def wheels(self, attitude: Rotation, rate: Array) -> Array:
        """Return the momentum that the wheels must hold for this motion."""
        torques = list(map(self.torque, attitude.as_matrix(), self.position, self.field))
        total = cumulative_trapezoid(attitude.apply(torques), axis=0, initial=0)
        return attitude.inv().apply(total) - rate @ self.inertia


def _steer(
    motion: str, orbit: Orbit, time: Array, draw: np.random.Generator
) -> tuple[Rotation, Array]:
    """Return the attitude and the rate of a body that points at the nadir, or slews and holds."""
    targets = draw.normal(0, 0.7, (len(time) // 400 + 3, 3))
    periods, first = draw.uniform(200, 600, 3), Rotation.from_quat(draw.normal(size=4))

    def attitude(at: Array) -> Rotation:
        if motion == 'nadir':
            wobble = Rotation.from_rotvec(
                0.005 * np.sin(math.tau * (at - EPOCH)[:, None] / periods)
            )
            return Rotation.from_matrix(orbit.local_frame(at)) * wobble
        leg, within = np.divmod(at - EPOCH + 200, 400)
        share = np.sin(np.minimum(within / 80, 1.0) * math.pi / 2)[:, None] ** 2
        leg = leg.astype(int)
        return first * Rotation.from_rotvec(
            targets[leg] + share * (targets[leg + 1] - targets[leg])
        )

    return attitude(time), (attitude(time - 0.125).inv() * attitude(time + 0.125)).as_rotvec() * 4


def _earthlight(
    attitude: Rotation, position: Array, sun: Array, draw: np.random.Generator
) -> Array:
    """Return shape (n, 6): the light on each face from a cloudy Earth, summed over its surface."""
    index = np.arange(20_000) + 0.5
    height, longitude = 1 - 2 * index / len(index), math.pi * (1 + 5**0.5) * index
    level = np.sqrt(1 - height**2)
    ground = np.column_stack([level * np.cos(longitude), level * np.sin(longitude), height])
    clouds = np.sin(ground @ draw.normal(0, 6, (3, 8)) + draw.uniform(0, 7, 8)).sum(axis=1)
    albedo = np.clip(0.2 + 0.3 * height**4 + 0.06 * clouds, 0.05, 0.8)
    light = np.zeros((len(sun), 6))
    for row, normals in enumerate(CUBE @ np.swapaxes(attitude.as_matrix(), 1, 2)):
        seen = np.flatnonzero(ground @ position[row] > _RADIUS) if sun[row].any() else []
        rays = ground[seen] - position[row] / _RADIUS
        leaving = np.maximum(ground[seen] @ sun[row], 0) * -np.sum(rays * ground[seen], axis=1)
        flux = 4 / len(index) * albedo[seen] * leaving / np.sum(rays**2, axis=1) ** 2
        light[row] = np.maximum(normals @ rays.T, 0) @ flux
    return light


def _misread(vectors: Array, kit: np.random.Generator, axes: float, offset: float) -> Array:
    return vectors @ (np.eye(3) + kit.normal(0, axes, (3, 3))) + kit.normal(0, offset, 3)


def _gauss_markov(
    draw: np.random.Generator, shape: tuple[int, ...], std: float, time: float
) -> Array:
    kept = math.exp(-1 / time)
    return lfilter([std * (1 - kept**2) ** 0.5], [1, -kept], draw.normal(size=shape), axis=0)


def _cross(a: Array, b: Array) -> Array:
    (ax, ay, az), (bx, by, bz) = a.tolist(), b.tolist()
    return np.array([ay * bz - az * by, az * bx - ax * bz, ax * by - ay * bx])
