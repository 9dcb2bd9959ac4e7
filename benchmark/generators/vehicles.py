"""A seeded family of robots and drones among 8 anchors, with every further sensor."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.transform import Rotation
from scipy.special import ndtri

from benchmark.generators.imu import FINE_RATE, Sensor
from benchmark.generators.motions import log_uniform, wander
from benchmark.generators.trajectories import GRAVITY, Interval, Trajectory, carry, drive, fly
from empirical_kf.arrays import Array
from empirical_kf.estimation import Ranges, Recording, Series, Truth

#: The kind of each seed, in turn. All but the drones are wheeled robots.
_CYCLE = (
    *('bends', 'arc', 'wheels_spin', 'calm_drone'),
    *('wheels_drop_out', 'arc', 'wheels_dead', 'agile_drone'),
    *('wheels_reversed', 'carried', 'bends', 'agile_drone'),
)
KINDS = tuple(dict.fromkeys(_CYCLE))
_FAULT_DURATION = 10.0  # s
_TRUTH_RATE = 50  # Hz
#: A visual odometry's scale error, and its random walks in m and rad for each root of a metre.
VIO_SCALE_ERROR, VIO_POSITION_WALK, VIO_YAW_WALK = 0.01, 0.02, 0.005


@dataclass(frozen=True, eq=False)
class Vehicle:
    """One run of a vehicle.

    Attributes:
        kind: One of `KINDS`.
        recording: Ranges, an IMU, a robot's wheel odometry, and the ground truth of the pose.
        vio: Rows of x, y, z, qx, qy, qz, qw by a visual odometry, in a drifting frame with z up.
        tag_height: What the user sets: the height of three robots in four, m.
        fault: When the wheels spin or drop out, or the robot is carried.
    """

    kind: str
    recording: Recording
    vio: Series
    tag_height: float | None
    fault: Interval | None


def kind_of(seed: int) -> str:
    """Return the kind of a seed's vehicle. Any 12 consecutive seeds hold every kind."""
    return _CYCLE[seed % len(_CYCLE)]


def generate_vehicle(seed: int, duration: float = 120.0) -> Vehicle:
    """Return a vehicle's run of ``duration`` seconds, which should be 40 or more."""
    # With a stream for each part, a change to one sensor leaves the others' readings as they are.
    streams = map(np.random.default_rng, np.random.SeedSequence([seed, 4]).spawn(6))
    general, motion, radio, inertial, wheels, camera = streams
    kind, time = kind_of(seed), np.arange(round(duration * FINE_RATE) + 1) / FINE_RATE
    start = general.uniform(0.35, 0.65) * duration
    brief = kind in ('wheels_spin', 'wheels_drop_out', 'carried')
    fault = (start, start + _FAULT_DURATION) if brief else None
    height, height_is_set = round(general.uniform(0.15, 0.6), 2), general.random() < 0.75

    path = _move(kind, time, fault, motion)
    path = replace(path, position=path.position + [0.0, 0.0, height])
    anchors = _place_anchors(path.position, radio)
    wheeled = path.wheel_twist is not None
    readings = _imu(path, inertial, vibration=1.0 if wheeled else 3.0)
    if wheeled:
        readings['odometry'] = _wheel_odometry(path, kind, fault, wheels)
    rows = slice(None, None, FINE_RATE // _TRUTH_RATE)
    recording = Recording(
        name=f'{seed}: {kind}',
        anchors={str(row + 1): tuple(place) for row, place in enumerate(anchors.tolist())},
        ranges=_ranges(path, anchors, radio),
        readings=readings,
        truth=Truth(
            Series(time[rows], path.position[rows]),
            Series(time[rows], path.attitude[rows].as_quat()),
        ),
    )
    tag_height = height if wheeled and height_is_set else None
    return Vehicle(kind, recording, _visual_odometry(path, camera), tag_height, fault)


def _move(
    kind: str, time: Array, fault: Interval | None, generator: np.random.Generator
) -> Trajectory:
    if kind.endswith('drone'):
        return fly(time, generator, agile=kind == 'agile_drone')
    if fault is None:
        return drive(time, generator, arc=kind == 'arc')
    if kind == 'carried':
        return carry(drive(time, generator, parked=(fault[0] - 4, fault[1] + 4)), fault, generator)
    stuck = kind == 'wheels_spin' and generator.random() < 0.5
    return drive(time, generator, moving=fault, parked=fault if stuck else None)


def _place_anchors(position: Array, generator: np.random.Generator) -> Array:
    """Return shape (8, 3): round the trajectory, low and high in turn."""
    margin = generator.uniform(1.5, 4.0, 2)
    low, size = position[:, :2].min(axis=0) - margin, np.ptp(position[:, :2], axis=0) + 2 * margin
    shares = [(0, 0), (0.5, 0), (1, 0), (1, 0.5), (1, 1), (0.5, 1), (0, 1), (0, 0.5)]
    places = low + size * (shares + generator.normal(0, 0.03, (8, 2)))
    top = max(position[:, 2].max(), 1.5) + generator.uniform(1.0, 2.5)
    heights = np.where(np.arange(8) % 2, 0.3, top) + generator.uniform(0.0, 0.5, 8)
    return np.column_stack([places, heights]).round(3)


def _random_field(position: Array, length: float, generator: np.random.Generator) -> Array:
    """Return a field of unit variance for each anchor, at positions of shape (n, anchors, 3).

    It is a sum of random waves, whose correlation at a distance d is ``exp(-d² / 2 length²)``.
    """
    anchors, count = position.shape[1], 24
    waves = generator.normal(0, 1 / length, (anchors, 3, count))
    phases = position.swapaxes(0, 1) @ waves + generator.uniform(0, 2 * np.pi, (anchors, 1, count))
    return np.sqrt(2 / count) * np.cos(phases).sum(axis=2).T


def _ranges(path: Trajectory, anchors: Array, generator: np.random.Generator) -> Ranges:
    """Return ranges whose bias and NLOS depend on the place, and so persist while a tag rests."""
    uniform, count = generator.uniform, len(anchors)
    rate = uniform(5.0, 15.0)  # rounds a second
    shape = (int(path.time[-1] * rate), count)
    time = (np.arange(shape[0] * count) / (rate * count)).round(6)
    position = np.column_stack([np.interp(time, path.time, axis) for axis in path.position.T])
    position = position.reshape(*shape, 3)
    distance = np.linalg.norm(position - anchors, axis=2)

    error = uniform(-0.1, 0.2) + generator.normal(0, 0.03, count) + uniform(0, 0.005) * distance
    error += uniform(0.02, 0.08) * _random_field(position, uniform(0.7, 3.0), generator)
    error += uniform(0.02, 0.07) * generator.standard_t(uniform(4.0, 8.0), shape)
    nlos = _random_field(position, uniform(1.0, 4.0), generator) < ndtri(uniform(0.03, 0.15))
    excess_path = np.exp(0.5 * _random_field(position, 2.0, generator))
    excess_path *= uniform(0.25, 0.7) * (0.7 + 0.3 * generator.exponential(size=shape))
    return Ranges(
        time,
        np.maximum(distance + error + nlos * excess_path, 0.01).round(3).ravel(),
        np.tile(np.arange(count), shape[0]),
        tuple((str(column + 1), '') for column in range(count)),
    )


def inertial_signals(path: Trajectory) -> tuple[Array, Array]:
    """Return the true angular rate and specific force in the body frame, each of shape (n, 3)."""
    step, to_body = path.time[1] - path.time[0], path.attitude.inv()
    rate = (to_body[:-2] * path.attitude[2:]).as_rotvec() / (2 * step)
    force = to_body[1:-1].apply(np.diff(path.position, 2, axis=0) / step**2 + GRAVITY)
    return np.pad(rate, ((1, 1), (0, 0)), 'edge'), np.pad(force, ((1, 1), (0, 0)), 'edge')


def _imu(path: Trajectory, generator: np.random.Generator, vibration: float) -> dict[str, Series]:
    """Return a MEMS IMU, with errors of scale and alignment, and biases that drift."""
    rate, delay = int(generator.choice([50, 100, 100, 200])), generator.uniform(0, 0.005)
    vibration *= log_uniform(generator, 0.3, 2.0)
    readings = {}
    # The ranges of the bias and of the noise density, and the vibration's standard deviation.
    for name, signal, biases, densities, shaking in zip(
        ('gyro', 'accelerometer'),
        inertial_signals(path),
        ((5e-4, 0.01), (0.01, 0.1)),
        ((5e-5, 4e-4), (1e-3, 5e-3)),
        (0.004, 0.08),
    ):
        bias = log_uniform(generator, *biases)
        matrix = np.eye(3) + generator.normal(0, log_uniform(generator, 1e-3, 8e-3), (3, 3))
        noise = log_uniform(generator, *densities) * rate**0.5
        sensor = Sensor(rate, matrix, generator.normal(0, bias, 3), noise, delay)
        series = sensor.read(path.time, signal, generator)
        drift = 0.05 * bias * wander(series.time, 0.003, generator)
        # Motors shake a body by too little to move it, and sampling aliases that to broad noise.
        activity = np.interp(series.time, path.time, path.activity)[:, None]
        shake = vibration * shaking * activity * generator.standard_normal(drift.shape)
        readings[name] = Series(series.time, series.values + drift + shake)
    return readings


def _wheel_odometry(
    path: Trajectory, kind: str, fault: Interval | None, generator: np.random.Generator
) -> Series:
    """Return vx, vy and wz from two encoders, which read exactly zero at rest."""
    rows = slice(1, None, FINE_RATE // int(generator.choice([10, 20, 50])))
    time, twist = path.time[rows], path.wheel_twist[rows].copy()
    faulty = (time >= fault[0]) & (time < fault[1]) if fault else np.ones(len(time), bool)
    if kind == 'wheels_spin':
        twist[faulty] += [generator.uniform(0.4, 1.2), 0.0, generator.normal(0, 0.15)]
    # Errors of the wheels' mean radius, of their track, and of one radius against the other.
    twist *= 1 + generator.normal(0, [0.015, 0.0, 0.03])
    twist[:, 2] += generator.normal(0, 0.004) * twist[:, 0]
    noise = log_uniform(generator, 0.003, 0.015) + generator.uniform(0.005, 0.03) * np.abs(twist)
    rolling = np.abs(twist[:, :1]) > 1e-3
    twist = rolling * (twist + noise * generator.standard_normal(twist.shape)) * [1, 0, 1]
    twist[faulty] *= {'wheels_drop_out': 0, 'wheels_dead': 0, 'wheels_reversed': -1}.get(kind, 1)
    return Series(time, twist)


def _visual_odometry(path: Trajectory, generator: np.random.Generator) -> Series:
    rows = slice(2, None, FINE_RATE // int(generator.choice([10, 20, 25])))
    time, position = path.time[rows], path.position[rows]
    steps = np.diff(position, axis=0, prepend=position[:1])
    walks = np.linalg.norm(steps, axis=1)[:, None] ** 0.5 * generator.normal(size=(len(time), 4))
    yaw = generator.uniform(-np.pi, np.pi) + VIO_YAW_WALK * np.cumsum(walks[:, 3:], axis=0)
    to_odometry = Rotation.from_euler('z', yaw)
    scale = 1 + generator.choice([-1, 1]) * VIO_SCALE_ERROR
    steps = scale * to_odometry.apply(steps) + VIO_POSITION_WALK * walks[:, :3]
    place = generator.normal(0, [5.0, 5.0, 1.0]) + np.cumsum(steps, axis=0)
    return Series(time, np.column_stack([place, (to_odometry * path.attitude[rows]).as_quat()]))
