"""A tumbling satellite with a magnetometer, a sun sensor and, if asked, a gyro."""

from __future__ import annotations

import math

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation.recording import Recording, Series, Truth

_INERTIA = np.array([0.040, 0.036, 0.030])  # principal moments, kg m^2
_PERIOD = 5600.0  # of the orbit, s
_INCLINATION = math.radians(87.4)
_EQUATORIAL_FIELD = 2.4e-5  # of the Earth's dipole at 450 km, T
_SUN = np.array([0.6, 0.64, 0.48])


def simulate_satellite(
    seed: int = 0,
    duration: float = 120.0,
    *,
    rate: float = 10.0,
    spin: float = 0.1,
    gyro: bool = False,
    eclipse: tuple[float, float] = (0.6, 0.75),
) -> Recording:
    """Simulate a body that tumbles freely in a polar orbit through a dipole field.

    The recording holds ``magnetometer``, ``sun``, their references and the true attitude. The
    magnetometer's error is Student-t of scale 0.15 µT, with spikes of a few µT along x and z in
    one reading of ten, as switched currents give. The sun sensor's is normal, 0.01 on each axis.

    Args:
        seed: Chooses the first attitude, the axis of spin, the place in the orbit and the errors.
        duration: s.
        rate: Of every sensor, Hz.
        spin: Angular speed at the start, rad/s.
        gyro: Add a gyro, with a constant bias of about 0.005 rad/s on each axis.
        eclipse: When the shadow begins and ends, as shares of ``duration``.
    """
    from scipy.spatial.transform import Rotation

    if not (rate > 0 and 2 <= duration * rate <= 1e7):
        raise EmpiricalKfError('duration times rate must give 2 to 10,000,000 samples')
    generator = np.random.default_rng(seed)
    time = np.arange(round(duration * rate)) / rate
    quaternion, angular_rate = tumble(time, spin, generator)
    to_body = Rotation.from_quat(quaternion).inv()

    field = _dipole_field(generator.uniform(0, 2 * math.pi) + 2 * math.pi * time / _PERIOD)
    dark = (time >= eclipse[0] * duration) & (time < eclipse[1] * duration)
    sun = np.where(dark[:, None], 0.0, _SUN)

    shape = field.shape
    spikes = generator.exponential(size=shape) * (generator.random(shape) < 0.1)
    field_error = 1.5e-7 * generator.standard_t(3, shape) + spikes * np.array([3e-6, 0.0, -2e-6])
    readings = {
        'field_reference': field,
        'sun_reference': sun,
        'magnetometer': to_body.apply(field) + field_error,
        'sun': to_body.apply(sun) + generator.normal(0, 0.01, shape),
    }
    if gyro:
        bias = generator.normal(0, 0.005, 3)
        readings['gyro'] = angular_rate + bias + generator.normal(0, 3e-4 * math.sqrt(rate), shape)
    return Recording(
        name='simulated satellite',
        readings={sensor: Series(time, values) for sensor, values in readings.items()},
        truth=Truth(attitude=Series(time, quaternion)),
    )


def tumble(time: Array, spin: float, generator: np.random.Generator) -> tuple[Array, Array]:
    """Solve Euler's torque-free equations from a random attitude and axis of spin.

    Returns:
        At each increasing time, the quaternion (n, 4) and the body's angular rate (n, 3), rad/s.
    """
    from scipy.integrate import solve_ivp

    gains = (np.roll(_INERTIA, -1) - np.roll(_INERTIA, -2)) / _INERTIA

    def derivative(_: float, state: Array) -> list[float]:
        x, y, z, w, p, q, r = state.tolist()
        turn = [w * p + y * r - z * q, w * q + z * p - x * r, w * r + x * q - y * p]
        turn.append(-x * p - y * q - z * r)
        return [part / 2 for part in turn] + [gains[0] * q * r, gains[1] * r * p, gains[2] * p * q]

    attitude, axis = generator.normal(size=4), generator.normal(size=3)
    start = np.append(attitude / np.linalg.norm(attitude), spin * axis / np.linalg.norm(axis))
    span = (time[0], time[-1])
    states = solve_ivp(derivative, span, start, 'DOP853', time, rtol=1e-9, atol=1e-10).y.T
    return states[:, :4] / np.linalg.norm(states[:, :4], axis=1, keepdims=True), states[:, 4:]


def _dipole_field(phase: Array) -> Array:
    """Return shape (n, 3) in tesla, at angles along the orbit from its ascending node."""
    tilt = np.array([0.0, math.cos(_INCLINATION), math.sin(_INCLINATION)])
    up = np.outer(np.cos(phase), [1.0, 0.0, 0.0]) + np.outer(np.sin(phase), tilt)
    return _EQUATORIAL_FIELD * ([0.0, 0.0, 1.0] - 3 * up[:, 2:] * up)
