"""A robot on a figure of eight, with a visual odometry, a map pose and GNSS."""

import numpy as np
from scipy.signal import lfilter
from scipy.spatial.transform import Rotation

from empirical_kf.estimation import Ranges, Recording, Series, Settings, Truth
from empirical_kf.estimation.truth import position_at
from empirical_kf.models.geodesy import Datum

HEIGHT = 0.5
PLANAR = Settings(tag_height=HEIGHT)
DATUM = Datum(60.45, 22.28, 31.0, 2.4)
ANCHORS = {'1': (-9, -6, 2.5), '2': (9, -6, 0.3), '3': (9, 6, 2.5), '4': (-9, 6, 0.3)}


def pose(time):
    """Return the positions and the yaws."""
    angle = 0.15 * time + 0.3
    position = np.column_stack([7 * np.sin(angle), 3 * np.sin(2 * angle), 0 * time + HEIGHT])
    return position, np.arctan2(6 * np.cos(2 * angle), 7 * np.cos(angle))


def quaternions(yaw):
    return Rotation.from_euler('z', np.reshape(yaw, (-1, 1))).as_quat()


def gauss_markov(random, time, size, lasting):
    kept = np.exp(-(time[1] - time[0]) / lasting)
    draws = random.normal(size=(len(time), size))
    draws[1:] *= np.sqrt(1 - kept**2)
    return lfilter([1], [1, -kept], draws, axis=0)


def scene(seconds, heard=lambda time: time >= 0, **readings):
    """Return the readings with a ground truth, and with ranges while they are ``heard``."""
    time = np.arange(0, seconds, 0.025)
    position, yaw = pose(time)
    truth = Truth(Series(time, position), Series(time, quaternions(yaw)))
    if heard is None:
        return Recording(readings=readings, truth=truth)
    link = np.arange(len(time)) % 4
    distance = np.linalg.norm(position - np.array(list(ANCHORS.values()))[link], axis=1)
    distance += np.random.default_rng(0).normal(0, 0.08, len(time))
    ranges = Ranges(time, distance, link, tuple((name, '') for name in ANCHORS))
    ranges = ranges.select(heard(time))
    return Recording(anchors=ANCHORS, ranges=ranges, readings=readings, truth=truth)


def vio(seconds, yaw=2.0, scale=1.01, walk=0.01, delay=0.0):
    time, random = np.arange(0.01, seconds - 0.05, 0.1), np.random.default_rng(1)
    position, heading = pose(time - delay)
    steps = np.diff(position, axis=0, prepend=position[:1])
    steps += walk * np.linalg.norm(steps, axis=1)[:, None] ** 0.5 * random.normal(size=steps.shape)
    place = Rotation.from_euler('z', yaw).apply(scale * steps.cumsum(axis=0)) + (30, -20, 1)
    return Series(time, np.column_stack([place, quaternions(heading + yaw)]))


def wheels(seconds):
    time = np.arange(0.015, seconds - 0.05, 0.05)
    (before, first), (after, second) = pose(time - 0.005), pose(time + 0.005)
    twist = [np.linalg.norm(after - before, axis=1), 0 * time, np.sin(second - first)]
    return Series(time, np.transpose(twist) / 0.01)


def map_poses(seconds, error=0.05, declared=0.05):
    """Return poses as AMCL gives them, with a z of zero that has no variance."""
    time, random = np.arange(0.02, seconds - 0.05, 0.2), np.random.default_rng(2)
    position, yaw = pose(time)
    errors = 0.8 * gauss_markov(random, time, 3, 3.0) + 0.6 * random.normal(size=(len(time), 3))
    position[:, :2], position[:, 2] = position[:, :2] + error * errors[:, :2], 0.0
    covariance = np.tile(np.diag([declared, declared, 0, 0, 0, 0.02]) ** 2, (len(time), 1, 1))
    values = np.column_stack([position, quaternions(yaw + 0.02 * errors[:, 2])])
    return Series(time, values, covariance)


def fixes(seconds, error=0.3, lever=(0.0, 0.0, 0.0)):
    time, random = np.arange(0.03, seconds - 0.05, 0.2), np.random.default_rng(3)
    position, yaw = pose(time)
    position += Rotation.from_quat(quaternions(yaw)).apply(lever)
    position += error * (
        gauss_markov(random, time, 3, 60.0) + 0.2 * random.normal(size=(len(time), 3))
    )
    return Series(
        time, DATUM.to_geodetic(position), np.tile(error**2 * np.eye(3), (len(time), 1, 1))
    )


def errors(track, recording):
    """Return each estimate's horizontal error."""
    return np.hypot(*(track.position - position_at(recording.truth, track.time))[:, :2].T)


def coverage(track, recording):
    error = (track.position - position_at(recording.truth, track.time))[:, :2]
    pull = np.linalg.solve(track.position_covariance[:, :2, :2], error[..., None])[..., 0]
    return np.mean(np.sum(error * pull, axis=1) < 5.99)


def yaw_errors(track):
    yaw = Rotation.from_quat(track.quaternion).as_euler('xyz')[:, 2]
    return np.abs(np.angle(np.exp(1j * (yaw - pose(track.time)[1]))))
