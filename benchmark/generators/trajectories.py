"""Trajectories of a wheeled robot and of a multirotor, at evenly spaced times. SI units, ENU."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from benchmark.generators.motions import along, integral, log_uniform, ramp, wander
from empirical_kf.arrays import Array

GRAVITY = np.array([0.0, 0.0, 9.80665])
#: A start and an end, s.
Interval = tuple[float, float]


@dataclass(frozen=True, eq=False)
class Trajectory:
    """A vehicle's true motion.

    Attributes:
        time: Shape (n,).
        position: Shape (n, 3).
        attitude: n rotations from the body to the world.
        activity: Shape (n,): 1 where the motors run and shake the body, and 0 at rest.
        wheel_twist: Shape (n, 3): the vx, vy and wz that the wheels roll. None for a drone.
    """

    time: Array
    position: Array
    attitude: Rotation
    activity: Array
    wheel_twist: Array | None = None


def drive(
    time: Array,
    generator: np.random.Generator,
    *,
    arc: bool = False,
    moving: Interval | None = None,
    parked: Interval | None = None,
) -> Trajectory:
    """Return a differential-drive robot's run from rest, with bends and stops, at a height of 0.

    Args:
        time: Shape (n,).
        generator: Of the random numbers.
        arc: Whether it holds a turn of 0.002 to 0.008 rad/s, at one speed, for half of the run.
        moving: An interval in which it does not stop.
        parked: An interval in which it stands still.
    """
    uniform, duration = generator.uniform, time[-1]
    on_arc = np.zeros(len(time))
    if arc:
        start = uniform(0.2, 0.35) * duration
        moving = (start, start + 0.5 * duration)
        on_arc = _window(time, moving)
    sharpness = uniform(1.2, 3.0)  # a start or a stop takes 1 to 2.5 s
    going = ramp(sharpness * (time - uniform(2.0, 8.0)))
    for start in np.arange(0.0, duration, 35.0) + uniform(15.0, 35.0):
        stop = (start, start + uniform(2.0, 8.0))
        if not moving or stop[1] + 3 < moving[0] or stop[0] - 3 > moving[1]:
            going *= 1 - _window(time, stop, sharpness)
    if parked:
        going *= 1 - _window(time, parked, sharpness)

    throttle, steering = wander(time, uniform(0.03, 0.08), generator, 2).T
    speed = uniform(0.4, 1.0 if arc else 1.5) * going
    speed *= 0.8 + 0.2 * np.tanh(throttle) * (1 - on_arc)
    # Bends between straights, mostly to one side, so that the robot keeps to one site.
    bends = uniform(0.3, 0.8) * np.tanh((steering + 0.6) ** 3 / 3)
    yaw_rate = going * (bends + on_arc * (uniform(0.002, 0.008) - bends))
    yaw_rate *= generator.choice([-1, 1])
    yaw = uniform(-np.pi, np.pi) + integral(yaw_rate, time)
    floor = log_uniform(generator, 1e-3, 8e-3) * wander(integral(speed, time), 0.2, generator, 2)
    return Trajectory(
        time,
        integral(along(yaw, speed), time),
        Rotation.from_euler('ZYX', np.column_stack([yaw, floor])),
        going,
        np.column_stack([speed, 0 * speed, yaw_rate]),
    )


def carry(robot: Trajectory, interval: Interval, generator: np.random.Generator) -> Trajectory:
    """Return the run of a robot that is lifted, turned and carried 2 to 5 m while it is parked."""
    time, (start, end) = robot.time, interval
    done, lifted = ramp(3 * (time - start) / (end - start)), _window(time, interval, 2.0)
    turn = Rotation.from_euler('z', generator.uniform(-1.5, 1.5) * done[:, None])
    swing = Rotation.from_rotvec(0.04 * lifted[:, None] * wander(time, 0.5, generator))
    direction, pivot = generator.uniform(-np.pi, np.pi), robot.position[time.searchsorted(start)]
    position = pivot + turn.apply(robot.position - pivot)
    position += along(np.full(len(time), direction), generator.uniform(2.0, 5.0) * done)
    position[:, 2] += lifted * (generator.uniform(0.1, 0.3) + 0.01 * np.sin(11.0 * time))
    attitude = turn * robot.attitude * swing
    return Trajectory(time, position, attitude, robot.activity, robot.wheel_twist)


def fly(time: Array, generator: np.random.Generator, *, agile: bool) -> Trajectory:
    """Return a multirotor's flight from a height of 0, on figures of eight that change shape.

    It tilts along its thrust. A calm one reaches 0.5 to 2 m/s, and an agile one 6 to 10 m/s, while
    it climbs and dives at up to half of gravity.
    """
    uniform, step = generator.uniform, time[1] - time[0]
    top_speed = uniform(6.0, 10.0) if agile else uniform(0.5, 2.0)
    length = top_speed * uniform(2.0, 3.0) + 1.5
    take_off = uniform(3.0, 8.0)
    clock = integral(ramp((time - take_off - 2) / 2), time)

    def figure(phase: Array) -> Array:
        size = length * (0.85 + 0.15 * np.sin(0.37 * phase[:, None] + shape[:2]))
        return size * np.sin(phase[:, None] * [1, 2] + shape[2] * np.array([1, 2])) * [1, 0.55]

    shape, survey = uniform(0, 2 * np.pi, 3), np.arange(0.0, 60.0, 0.01)
    longest_stride = np.linalg.norm(np.diff(figure(survey), axis=0), axis=1).max() / 0.01
    phase = clock * top_speed / longest_stride
    swing, period = (uniform(1.0, 2.5), uniform(4.5, 8.0)) if agile else (0.5, uniform(10, 25))
    height = ramp((time - take_off) / 1.5) * (swing + uniform(1.0, 2.0))
    height += swing * np.sin(2 * np.pi * clock / period)
    position = np.column_stack([figure(phase), height])
    airborne = ramp(time - take_off)[:, None]
    position += airborne * log_uniform(generator, 0.003, 0.015) * wander(time, 0.3, generator)

    if generator.random() < 0.5:  # The nose follows the path, or the pilot turns it at will.
        ahead = figure(phase + 1e-4) - figure(phase)
        yaw = np.arctan2(ahead[:, 1], ahead[:, 0])
    else:
        yaw = uniform(-np.pi, np.pi) + wander(clock, 0.02, generator, 1)[:, 0]
    velocity = np.gradient(position, step, axis=0, edge_order=2)
    drag = uniform(0.1, 0.35) * velocity * [1, 1, 0]
    thrust = np.gradient(velocity, step, axis=0, edge_order=2) + GRAVITY + drag
    thrust[-4:] = thrust[-5] + np.arange(1, 5)[:, None] * (thrust[-5] - thrust[-6])
    forward, left, up = Rotation.from_euler('z', -yaw[:, None]).apply(thrust).T
    angles = [yaw, np.arctan2(forward, up), -np.arctan2(left, np.hypot(forward, up))]
    attitude = Rotation.from_euler('ZYX', np.column_stack(angles))
    return Trajectory(time, position, attitude, ramp(3 * (time - take_off + 1)))


def _window(time: Array, interval: Interval, sharpness: float = 1.0) -> Array:
    """Return a smooth pulse that is 0 outside the interval. Each edge takes 3 s / sharpness."""
    return ramp(sharpness * (time - interval[0])) * ramp(sharpness * (interval[1] - time))
