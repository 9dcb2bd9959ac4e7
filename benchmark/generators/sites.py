"""A seeded family of UWB sites: layouts, motions and kits that the filter has never met."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from benchmark.generators.tour import MOTIONS, Tour, plan_tour
from empirical_kf.arrays import Array
from empirical_kf.estimation.recording import Ranges, Recording, Series, Truth

LAYOUTS = ('ceiling', 'tripods', 'uneven', 'high and low', 'corridor', 'pad', 'hall')
_TRUTH_RATE, _ODOMETRY_RATE, _IMU_RATE = 25.0, 20.0, 100.0  # Hz
#: The mean duration of NLOS, and the correlation time of a link's wandering bias, s.
_NLOS_TIME, _BIAS_TIME = 2.0, 2.0


@dataclass(frozen=True, eq=False)
class Kit:
    """How a set of radios errs. Lengths are in metres.

    Attributes:
        rate: Rounds of ranging a second.
        grouped: Whether a round shares one stamp.
        noise: The scale of the white noise, which is Student's t.
        degrees_of_freedom: Of that noise.
        offsets: Shape (anchors,): the shared offset plus each anchor's own.
        scale: Error per metre.
        bias: Standard deviation of each link's wandering bias.
        blocked: Share of the time for which each link is NLOS.
        excess_path: The mean excess length of an NLOS path.
        steadiness: The share of an excess path that holds until NLOS ends. The rest is white.
    """

    rate: float
    grouped: bool
    noise: float
    degrees_of_freedom: float
    offsets: Array
    scale: float
    bias: float
    blocked: float
    excess_path: float
    steadiness: float


@dataclass(frozen=True, eq=False)
class GeneratedSite:
    """Two runs among the same anchors with the same kit. ``tag_height`` is what the user sets."""

    name: str
    learning: Recording
    verifying: Recording
    tag_height: float | None
    kit: Kit


def generate_site(seed: int, duration: float = 90.0, *, aided: bool = False) -> GeneratedSite:
    """Return a site. Any 21 consecutive seeds hold each layout with each motion.

    Args:
        seed: Of the random numbers.
        duration: Of each run, s.
        aided: Whether to add odometry to a robot, and an IMU to anything else.
    """
    generator, *streams = map(np.random.default_rng, np.random.SeedSequence(seed).spawn(3))
    layout, motion = LAYOUTS[seed % len(LAYOUTS)], MOTIONS[seed % len(MOTIONS)]
    anchors, area = _lay_out(layout, generator)
    kit = _draw_kit(len(anchors), generator)
    low, high = {'robot': (0.15, 0.8), 'carried': (1.0, 1.5), 'drone': (0.05, 0.2)}[motion]
    height, told = round(generator.uniform(low, high), 2), generator.random() < 0.5
    pace, force_gain = generator.uniform(0.4, 1.0), 1 + generator.normal(0, 0.02)
    name = f'{seed}: {motion}, {len(anchors)} anchors, {layout}'
    runs = []
    for stream in streams:
        tour = plan_tour(motion, area, height, pace, duration, stream, from_middle=layout == 'pad')
        ticks = np.arange(math.ceil(duration * _TRUTH_RATE) + 1) / _TRUTH_RATE
        runs.append(
            Recording(
                name=name,
                anchors={str(row + 1): tuple(place) for row, place in enumerate(anchors.tolist())},
                ranges=_ranges(tour, anchors, kit, duration, stream),
                readings=_aids(tour, motion, duration, force_gain, stream) if aided else {},
                truth=Truth(
                    Series(ticks, tour.position(ticks)),
                    Series(ticks, tour.attitude(ticks).as_quat()) if aided else None,
                ),
            )
        )
    return GeneratedSite(
        name, runs[0], runs[1], height if motion == 'robot' and told else None, kit
    )


def _lay_out(layout: str, generator: np.random.Generator) -> tuple[Array, Array]:
    """Return the anchors, and the lowest and highest x and y that the tag goes to."""
    uniform, count = generator.uniform, int(generator.choice([4, 4, 4, 5, 6, 6, 8, 8, 10, 12]))
    size = uniform([6.0, 5.0], [20.0, 14.0])
    if layout == 'corridor':
        size = uniform([20.0, 2.0], [40.0, 3.5])
    elif layout == 'pad':
        size, count = np.full(2, uniform(1.5, 3.0)), min(count, 6)
    elif layout == 'hall':
        size, count = uniform([30.0, 25.0], [60.0, 45.0]), max(count, 6)
    # The corners first, then along the walls.
    shares = [(0, 0), (1, 0), (1, 1), (0, 1), (0.5, 0), (0.5, 1), (0, 0.5), (1, 0.5)]
    shares += [(0.25, 0), (0.75, 1), (0.75, 0), (0.25, 1)]
    if layout == 'corridor':
        shares = [(index / (count - 1), index % 2) for index in range(count)]
    places = (shares[:count] + generator.normal(0, 0.02, (count, 2))) * size
    alternate = np.arange(count) % 2
    heights = {
        'ceiling': uniform(2.4, 4.0),
        'tripods': uniform(1.0, 2.0),
        'uneven': uniform(1.8, 2.8) + uniform(-0.3, 0.3, count),
        'high and low': np.where(alternate, uniform(2.3, 3.2, count), uniform(0.2, 0.6, count)),
        'corridor': uniform(2.2, 2.8) + generator.choice([0, 0.3]) * uniform(-1, 1, count),
        'pad': uniform(0.1, 0.7) + generator.choice([0, 0.8]) * alternate,
        'hall': uniform(3.0, 6.0) + generator.choice([0, 1.5]) * uniform(-1, 1, count),
    }[layout]
    area = np.array([0.12 * size, 0.88 * size])
    if layout == 'pad':
        area = size / 2 + uniform(2.0, 6.0) * np.array([[-1.0], [1.0]])
    return np.column_stack([places, heights + np.zeros(count)]).round(3), area


def _draw_kit(anchors: int, generator: np.random.Generator) -> Kit:
    uniform = generator.uniform
    return Kit(
        rate=uniform(5, 20),
        grouped=bool(generator.random() < 0.3),
        noise=uniform(0.02, 0.08),
        degrees_of_freedom=uniform(3, 6),
        offsets=uniform(-0.2, 0.35) + generator.normal(0, 0.04, anchors),
        scale=uniform(-0.005, 0.02),
        bias=max(uniform(-0.08, 0.04), 0.0),
        blocked=max(uniform(-0.03, 0.15), 0.0),
        excess_path=uniform(0.3, 1.0),
        steadiness=float(generator.choice([0.0, 0.7, 1.0])),
    )


def _ranges(
    tour: Tour, anchors: Array, kit: Kit, duration: float, generator: np.random.Generator
) -> Ranges:
    from scipy.signal import lfilter

    shape = (int(duration * kit.rate), len(anchors))
    turn = np.zeros(shape[1]) if kit.grouped else np.arange(shape[1]) / shape[1]
    time = ((np.arange(shape[0])[:, None] + turn) / kit.rate).round(6)
    distance = np.linalg.norm(tour.position(time.ravel()).reshape(*shape, 3) - anchors, axis=2)
    error = (
        kit.offsets
        + kit.scale * distance
        + kit.noise * generator.standard_t(kit.degrees_of_freedom, shape)
    )
    memory = math.exp(-1 / (kit.rate * _BIAS_TIME))
    shocks = kit.bias * math.sqrt(1 - memory**2) * generator.standard_normal(shape)
    error += lfilter([1.0], [1.0, -memory], shocks, axis=0)
    for column in range(shape[1] if kit.blocked else 0):
        gap = _NLOS_TIME * (1 - kit.blocked) / kit.blocked
        start = generator.exponential(gap) - _NLOS_TIME
        while start < duration:
            end = start + generator.exponential(_NLOS_TIME)
            rows = np.flatnonzero((time[:, column] >= start) & (time[:, column] < end))
            steady, changing = generator.exponential(), generator.exponential(size=len(rows))
            share = changing + kit.steadiness * (steady - changing)
            error[rows, column] += kit.excess_path * share
            start = end + generator.exponential(gap)
    return Ranges(
        time.ravel(),
        np.maximum(distance + error, 0.01).round(3).ravel(),
        np.tile(np.arange(shape[1]), shape[0]),
        tuple((str(column + 1), '') for column in range(shape[1])),
    )


def _aids(
    tour: Tour, motion: str, duration: float, force_gain: float, generator: np.random.Generator
) -> dict[str, Series]:
    if motion == 'robot':
        return {'odometry': tour.odometry(np.arange(0, duration, 1 / _ODOMETRY_RATE), generator)}
    readings = tour.imu(np.arange(0, duration, 1 / _IMU_RATE), generator)
    force = readings['accelerometer']
    biased = force_gain * force.values + generator.normal(0, 0.1, 3)
    return {'gyro': readings['gyro'], 'accelerometer': Series(force.time, biased)}
