"""A family of IMUs and of places, drawn from a seed, by which the attitude is judged."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from benchmark.generators.motions import log_uniform, move, wander
from empirical_kf.arrays import Array
from empirical_kf.estimation.recording import Recording, Series, Truth
from empirical_kf.models.tuning import GRAVITY
from empirical_kf.simulation.satellite import simulate_satellite

#: The motion is worked out this many times a second. Every sensor's rate divides it.
FINE_RATE = 400
_MOTIONS = (
    'hand',
    'walk',
    'wheels',
    'hand',
    'drone',
    'rails',
    'hand',
    'walk',
    'wheels',
    'hand',
    'walk',
    'turntable',
)


@dataclass(frozen=True, eq=False)
class Sensor:
    """``reading = matrix true(t - delay) + offset + noise``, clipped at ``limit``. SI units."""

    rate: int
    matrix: Array
    offset: Array
    noise: float
    delay: float
    limit: float = np.inf

    def read(self, time: Array, true: Array, generator: np.random.Generator) -> Series:
        """Return the readings of a vector that is given at the fine times."""
        stamps = time[:: FINE_RATE // self.rate]
        seen = np.column_stack([np.interp(stamps - self.delay, time, axis) for axis in true.T])
        values = seen @ self.matrix.T + self.offset + generator.normal(0, self.noise, seen.shape)
        return Series(stamps, np.clip(values, -self.limit, self.limit))


@dataclass(frozen=True, eq=False)
class Kit:
    """An IMU, what carries it, and where.

    Attributes:
        field: The Earth's, T.
        uneven: Standard deviation of the field from place to place, T.
        magnets: ``'none'``; ``'passed'``, for seconds at a time; or ``'attached'`` half way.
    """

    motion: str
    gyro: Sensor
    accelerometer: Sensor
    magnetometer: Sensor
    field: Array
    uneven: float
    magnets: str

    def __str__(self) -> str:
        return (
            f'{self.motion}, {self.gyro.rate} Hz, bias {np.linalg.norm(self.gyro.offset):.3f} '
            f'rad/s, iron {1e6 * np.linalg.norm(self.magnetometer.offset):.1f} µT, uneven by '
            f'{1e6 * self.uneven:.1f} µT, magnets {self.magnets}'
        )


def draw_kit(seed: int) -> Kit:
    """Return one of the family that docs/attitude.md describes."""
    generator = np.random.default_rng([seed, 0])

    def between(low: float, high: float) -> float:
        return log_uniform(generator, low, high)

    def errors(scale: float, offset: float) -> tuple[Array, Array]:
        return np.eye(3) + generator.normal(0, scale, (3, 3)), generator.normal(0, offset, 3)

    rate, delay = int(generator.choice([25, 50, 100, 100, 200])), generator.uniform(0, 0.008)
    bias = between(0.02, 0.08) if generator.random() < 0.2 else between(5e-4, 0.01)
    limit = np.radians(generator.choice([250, 500, 2000, 2000]))
    noise = between(5e-5, 6e-4) * rate**0.5
    gyro = Sensor(rate, *errors(between(1e-3, 1e-2), bias), noise, delay, limit)
    noise = between(1e-3, 8e-3) * rate**0.5
    force = Sensor(rate, *errors(between(1e-3, 8e-3), between(0.01, 0.1)), noise, delay, 80.0)
    compass = Sensor(
        min(rate, int(generator.choice([10, 25, 50, 100]))),
        *errors(between(2e-3, 2e-2), between(1e-7, 2.5e-6)),
        between(1e-7, 1e-6),
        delay + generator.uniform(0, 0.03),
    )
    dip = np.radians(generator.uniform(20, 72)) * generator.choice([1, 1, 1, -1])
    field = (28e-6 + 22e-6 * abs(dip)) * np.array([0.0, np.cos(dip), -np.sin(dip)])
    magnets = str(generator.choice(['none', 'none', 'none', 'passed', 'passed', 'attached']))
    motion = _MOTIONS[seed % len(_MOTIONS)]
    return Kit(motion, gyro, force, compass, field, between(1e-7, 2.5e-6), magnets)


def simulate_imu(kit: Kit, seed: int = 0, duration: float = 90.0) -> Recording:
    """Return a run of a kit, with its true attitude. The first 5 s are not to be scored."""
    generator = np.random.default_rng([seed, 1])
    time = np.arange(round(duration * FINE_RATE)) / FINE_RATE
    attitude, velocity = move(kit.motion, time, generator)
    to_body = attitude.inv()
    steps = (to_body[:-1] * attitude[1:]).as_rotvec() * FINE_RATE
    rates = (np.vstack([steps[:1], steps]) + np.vstack([steps, steps[-1:]])) / 2
    # The bias differs from one start to the next, and drifts as the sensor warms.
    size = np.linalg.norm(kit.gyro.offset)
    rates += generator.normal(0, 0.1 * size, 3) + 2e-4 * wander(time, 0.003, generator)
    force = to_body.apply(np.gradient(velocity, time, axis=0) + [0.0, 0.0, GRAVITY])
    field = kit.field + kit.uneven * _unevenness(np.cumsum(velocity, axis=0) / FINE_RATE, generator)
    readings = {
        'gyro': kit.gyro.read(time, rates, generator),
        'accelerometer': kit.accelerometer.read(time, force, generator),
        'magnetometer': kit.magnetometer.read(
            time, _with_magnets(kit.magnets, time, to_body, field, generator), generator
        ),
    }
    truth = Truth(
        attitude=Series(time[::2], attitude[::2].as_quat()), intervals=np.array([[5.0, duration]])
    )
    return Recording(name=f'simulated IMU {seed}', readings=readings, truth=truth)


def simulate_orbit(kit: int, seed: int = 0, duration: float = 400.0) -> Recording:
    """Return a run of a satellite whose rate, spin, gyro and iron are drawn from ``kit``."""
    draw, generator = np.random.default_rng([kit, 2]), np.random.default_rng([seed, 3])
    rate, spin = float(draw.choice([1, 2, 5, 10])), log_uniform(draw, 0.01, 0.3)
    eclipse = (0.6, draw.choice([0.6, 0.8]))
    run = simulate_satellite(seed, duration, rate=rate, spin=spin, gyro=True, eclipse=eclipse)
    readings = dict(run.readings)
    for name, noise, offset in (
        ('gyro', log_uniform(draw, 1e-4, 3e-3) * rate**0.5, log_uniform(draw, 1e-3, 0.03)),
        ('magnetometer', log_uniform(draw, 5e-8, 5e-7), log_uniform(draw, 5e-8, 1e-6)),
    ):
        time, values = readings[name].time, readings[name].values
        errors = draw.normal(0, offset, 3) + generator.normal(0, noise, values.shape)
        readings[name] = Series(time, values + errors)
    assert run.truth is not None
    truth = replace(run.truth, intervals=np.array([[20.0, duration]]))
    return replace(run, readings=readings, truth=truth)


def _unevenness(place: Array, generator: np.random.Generator) -> Array:
    """Return a field of variance about 1 over metres to tens of metres, and a desk's own."""
    lengths = np.exp(generator.uniform(np.log(2), np.log(60), 8))
    waves = generator.normal(size=(3, 8)) * 2 * np.pi / (np.sqrt(3) * lengths)
    field = np.sin(place @ waves + generator.uniform(0, 7, 8)) @ generator.normal(0, 0.5, (8, 3))
    return field + np.outer(np.exp(-np.sum(place**2, axis=1) / 0.2**2), generator.normal(size=3))


def _with_magnets(
    magnets: str, time: Array, to_body: Any, field: Array, generator: np.random.Generator
) -> Array:
    """Return the field in the body's frame."""
    for _ in range(3 if magnets == 'passed' else 0):
        middle, width = generator.uniform(0.15, 1.0) * time[-1], log_uniform(generator, 0.7, 6.0)
        near = np.exp(-(((time - middle) / width) ** 4))[:, None]
        pattern = generator.normal(size=3) + 0.4 * wander(time, 0.2 / width, generator)
        field = field + log_uniform(generator, 3e-6, 3e-5) * near * pattern
    seen = to_body.apply(field)
    if magnets == 'attached':
        on = np.clip(time - generator.uniform(0.2, 0.6) * time[-1], 0, 1)
        seen += np.outer(on, generator.normal(0, log_uniform(generator, 3e-6, 3e-5), 3))
    return seen
