"""A UWB recording in which the line of sight is often blocked."""

from __future__ import annotations

import math

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation.recording import Points, Ranges, Recording, Series, Truth
from empirical_kf.simulation.drive import Drive

_ROOM = np.array(
    [
        (0.0, 0.0, 0.3),
        (12.0, 0.0, 3.2),
        (12.0, 8.0, 0.5),
        (0.0, 8.0, 3.0),
        (6.0, -0.5, 2.8),
        (6.0, 8.5, 0.2),
        (12.5, 4.0, 2.6),
        (-0.5, 4.0, 0.4),
    ]
)
_GRID_SPACING = 6.0  # m
_NOISE = 0.05  # m, in line of sight
_EXCESS_PATH = 0.8  # m, the mean excess length of an NLOS path
_NLOS_TIME = 1.0  # s
_BIAS_TIME = 3.0  # s
_TRUTH_RATE, _ODOMETRY_RATE, _IMU_RATE = 25.0, 20.0, 100.0  # Hz
_BLOCK_ROWS = 1 << 16


def simulate_uwb(
    seed: int = 0,
    duration: float = 60.0,
    *,
    rate: float = 60.0,
    anchors: int | Points = 6,
    tags: Points | None = None,
    tag_height: float | None = None,
    grouped: bool = False,
    reach: float = math.inf,
    blocked: float = 0.2,
    outliers: float = 0.005,
    offset_deviation: float = 0.0,
    bias_deviation: float = 0.0,
    odometry: bool = False,
    imu: bool = False,
) -> Recording:
    """Return a drive among anchors, with its ground truth. Time starts at zero.

    The seed selects the drive and its errors. The anchors and their offsets do not depend on it,
    so a model learned with one seed applies to another.

    Args:
        seed: Of the random numbers.
        duration: In seconds.
        rate: Ranges a second, from all anchors and tags together.
        anchors: Positions by id, or a count. Up to 8 line a room of 12 by 8 m, and more fill a
            hall on a 6 m grid. Their ids are 1, 2, 3 and so on.
        tags: Positions in the body frame by id. None gives one unnamed tag at the origin.
        tag_height: The body's constant height, m. None gives a drive in 3D.
        grouped: Whether each round of ranges shares one time stamp.
        reach: Anchors further than this at the start of a second are silent during it, m.
        blocked: Share of ranges that are NLOS, in bursts, with a mean excess path of 0.8 m.
        outliers: Share of ranges that read 2 to 20 m too long.
        offset_deviation: Standard deviation of each link's constant offset, m.
        bias_deviation: Standard deviation of each link's Gauss-Markov bias (over 3 s), m.
        odometry: Whether to add wheel odometry, at 20 Hz.
        imu: Whether to add a gyro and an accelerometer at 100 Hz and a magnetometer at 50 Hz.
            In 3D, the body then rolls and pitches too.
    """
    if not (0 < duration < math.inf and 0 < rate < math.inf and duration * rate >= 1):
        raise EmpiricalKfError('duration and rate must be positive, and give at least one range')
    if not (0 <= blocked <= 1 and 0 <= outliers <= 1):
        raise EmpiricalKfError('blocked and outliers are shares, from 0 to 1')
    if isinstance(anchors, (int, np.integer)):
        anchors = _place_anchors(int(anchors))
    if not anchors:
        raise EmpiricalKfError('a simulation needs at least one anchor')

    # Separate streams, so that adding a sensor leaves the others' readings as they were.
    drive_stream, range_stream, odometry_stream, imu_stream = map(
        np.random.default_rng, np.random.SeedSequence(seed).spawn(4)
    )
    places = np.array(list(anchors.values()), dtype=float)
    arms = np.array(list(tags.values()) if tags else [(0.0, 0.0, 0.0)], dtype=float)
    links = tuple((str(anchor), str(tag)) for anchor in anchors for tag in tags or [''])
    drive = _plan_drive(places, tag_height, imu, drive_stream)

    in_reach = _in_reach(drive, places, duration, reach).repeat(len(arms), axis=1)
    time, link = _poll(in_reach, round(duration * rate), rate, grouped, range_stream)
    offsets = offset_deviation * np.random.default_rng(0).standard_normal(len(links))
    distance = _distances(drive, time, places, arms, link) + offsets[link]
    distance += _errors(time, link, blocked, outliers, bias_deviation, range_stream)

    readings = {}
    if odometry:
        readings['odometry'] = drive.odometry(_ticks(duration, _ODOMETRY_RATE), odometry_stream)
    if imu:
        readings.update(drive.imu(_ticks(duration, _IMU_RATE), imu_stream))
    ticks = _ticks(duration + 1 / _TRUTH_RATE, _TRUTH_RATE)
    return Recording(
        name='simulated drive',
        anchors={str(label): tuple(place) for label, place in zip(anchors, places.tolist())},
        tags={str(label): tuple(arm) for label, arm in zip(tags or (), arms.tolist())},
        ranges=Ranges(time, np.maximum(distance, 0.01).round(3), link, links),
        readings=readings,
        truth=Truth(
            Series(ticks, drive.position(ticks)), Series(ticks, drive.attitude(ticks).as_quat())
        ),
    )


def _place_anchors(count: int) -> Points:
    places = _ROOM[: max(count, 0)]
    if count > len(_ROOM):
        row, column = np.divmod(np.arange(count), math.ceil(math.sqrt(count)))
        height = np.where((row + column) % 2, 3.0, 0.4)
        places = np.column_stack([_GRID_SPACING * column, _GRID_SPACING * row, height])
    return {str(index + 1): place for index, place in enumerate(places.tolist())}


def _plan_drive(
    places: Array, tag_height: float | None, tilted: bool, generator: np.random.Generator
) -> Drive:
    low, high = places.min(axis=0), places.max(axis=0)
    planar = tag_height is not None
    centre = np.append((low + high)[:2] / 2, 1.4 if tag_height is None else tag_height)
    extent = np.append(np.maximum(0.4 * (high - low)[:2], 1.0), 0.0 if planar else 0.5)
    tilt = 0.2 if tilted and not planar else 0.0
    return Drive(centre, extent, generator.uniform(0, 2 * math.pi, 7), tilt)


def _ticks(duration: float, rate: float) -> Array:
    return np.arange(math.ceil(duration * rate)) / rate


def _in_reach(drive: Drive, places: Array, duration: float, reach: float) -> Array:
    """Return shape (seconds, anchors): whether each anchor answers during each second."""
    position = drive.position(np.arange(math.ceil(duration) + 1.0))
    return np.column_stack([np.linalg.norm(position - place, axis=1) <= reach for place in places])


def _poll(
    in_reach: Array, count: int, rate: float, grouped: bool, generator: np.random.Generator
) -> tuple[Array, Array]:
    """Return the time and link of each range, for a tag that polls the links in turn."""
    time = ((np.arange(count) + generator.uniform(0, 0.4, count)) / rate).round(6)
    answering = in_reach.sum(axis=1)
    time = time[answering[time.astype(np.intp)] > 0]
    second = time.astype(np.intp)
    turn = np.arange(len(time)) % answering[second]
    link = np.nonzero(in_reach)[1][(np.cumsum(answering) - answering)[second] + turn]
    if grouped:
        period = np.cumsum(np.append(False, (in_reach[1:] != in_reach[:-1]).any(axis=1)))
        opens = (turn == 0) | (np.diff(period[second], prepend=-1) != 0)
        time = np.maximum.accumulate(np.where(opens, time, 0.0))
    return time, link


def _distances(drive: Drive, time: Array, places: Array, arms: Array, link: Array) -> Array:
    distance = np.empty_like(time)
    for first in range(0, len(time), _BLOCK_ROWS):
        rows = slice(first, first + _BLOCK_ROWS)
        anchor, tag = np.divmod(link[rows], len(arms))
        antenna = drive.position(time[rows])
        if arms.any():
            antenna += drive.attitude(time[rows]).apply(arms[tag])
        distance[rows] = np.linalg.norm(antenna - places[anchor], axis=1)
    return distance


def _errors(
    time: Array,
    link: Array,
    blocked: float,
    outliers: float,
    bias_deviation: float,
    generator: np.random.Generator,
) -> Array:
    from scipy.special import ndtri

    error = generator.normal(0, _NOISE, len(time))
    outlier_rows = np.flatnonzero(generator.random(len(time)) < outliers)
    error[outlier_rows] += generator.uniform(2, 20, len(outlier_rows))
    for rows in np.split(np.argsort(link, kind='stable'), np.cumsum(np.bincount(link))):
        if len(rows):
            period = float(np.median(np.diff(time[rows]))) if len(rows) > 1 else 1.0
            cover = _gauss_markov(len(rows), period / _NLOS_TIME, generator)
            nlos = rows[cover < ndtri(blocked)]
            error[nlos] += generator.exponential(_EXCESS_PATH, len(nlos))
            error[rows] += bias_deviation * _gauss_markov(len(rows), period / _BIAS_TIME, generator)
    return error


def _gauss_markov(count: int, step: float, generator: np.random.Generator) -> Array:
    """Return a stationary process of unit variance, sampled every ``step`` time constants."""
    from scipy.signal import lfilter

    memory = math.exp(-step)
    shocks = generator.standard_normal(count)
    shocks[1:] *= math.sqrt(1 - memory**2)
    return lfilter([1.0], [1.0, -memory], shocks)
