"""Drives with faults put in, and ways to run and judge them."""

from dataclasses import replace

import numpy as np
import pytest

from empirical_kf.estimation import Estimator, Ranges, Series, Settings, Truth, replay
from empirical_kf.estimation.kernel import COMPILED
from empirical_kf.estimation.truth import attitude_at, position_at
from empirical_kf.models import rotation
from empirical_kf.simulation import simulate_uwb

PLANAR = Settings(tag_height=1.0)
TAGS = {'front': (0.3, 0.0, 0.0), 'left': (-0.2, 0.25, 0.0), 'right': (-0.2, -0.25, 0.0)}
# Both kernels share one policy, so these tests lose little by leaving the slow one out.
compiled = pytest.mark.skipif(not COMPILED, reason='too slow without the compiled kernel')


def clean(seed=0, duration=20.0, **options):
    """Return a drive in line of sight."""
    return simulate_uwb(seed, duration, **{'blocked': 0.0, 'outliers': 0.0, **options})


def with_ranges(recording, **columns):
    return replace(recording, ranges=replace(recording.ranges, **columns))


def retimed(recording, change, sensors=None):
    """Return the recording with ``change`` applied to every stamp, or to those of some sensors."""

    def moved(name, part):
        if part is None or (sensors is not None and name not in sensors):
            return part
        return replace(part, time=change(part.time))

    truth = recording.truth
    return replace(
        recording,
        ranges=moved('range', recording.ranges),
        readings={name: moved(name, series) for name, series in recording.readings.items()},
        truth=Truth(moved('truth', truth.position), moved('truth', truth.attitude)),
    )


def without(recording, start, end, sensors=None):
    """Return the recording with every sensor, or some, silent from ``start`` to ``end``."""

    def cut(name, part):
        if sensors is not None and name not in sensors:
            return part
        return part.select((part.time < start) | (part.time >= end))

    readings = {name: cut(name, series) for name, series in recording.readings.items()}
    return replace(recording, ranges=cut('range', recording.ranges), readings=readings)


def spliced(recording, at, resume):
    """Return the recording less the time from ``at`` to ``resume``: the robot is carried off."""

    def cut(part):
        if part is None:
            return None
        part = part.select((part.time < at) | (part.time >= resume))
        return replace(part, time=np.where(part.time < at, part.time, part.time - (resume - at)))

    return replace(
        recording,
        ranges=cut(recording.ranges),
        readings={name: cut(series) for name, series in recording.readings.items()},
        truth=Truth(cut(recording.truth.position), cut(recording.truth.attitude)),
    )


def reframed(recording, yaw=0.0, shift=(0.0, 0.0, 0.0)):
    """Return the same drive with the anchors surveyed in a turned and shifted frame."""
    turn = rotation.exponential(np.array([0.0, 0.0, yaw]))
    matrix, truth = rotation.matrix(turn), recording.truth
    return replace(
        recording,
        anchors={name: tuple(matrix @ place + shift) for name, place in recording.anchors.items()},
        truth=Truth(
            Series(truth.position.time, truth.position.values @ matrix.T + shift),
            Series(truth.attitude.time, rotation.multiply(turn, truth.attitude.values)),
        ),
    )


def heard_from(recording, anchors):
    """Return the recording with only the ranges of some anchors."""
    ranges: Ranges = recording.ranges
    wanted = [index for index, (anchor, _) in enumerate(ranges.links) if anchor in anchors]
    return replace(recording, ranges=ranges.select(np.isin(ranges.link, wanted)))


def fed(recording, settings=None, model=None, measurements=None):
    """Return an Estimator that has been given the recording, or other measurements."""
    estimator = Estimator(settings, model, recording.anchors, recording.tags)
    feed(estimator, recording.measurements() if measurements is None else measurements)
    return estimator


def feed(estimator, measurements):
    for measurement in measurements:
        estimator.add(measurement)
    return estimator.estimate()


def replayed(recording, settings=None, model=None):
    """Return the estimates, and all that was said as one text."""
    said = []
    return replay(recording, settings, model, notify=said.append), '\n'.join(said)


def miss(estimator, recording):
    """Return how far the present estimate is from the truth."""
    estimate = estimator.estimate()
    truth = position_at(recording.truth, np.array([estimate.time]))[0]
    return float(np.linalg.norm(estimate.position - truth))


def misses(estimates, recording, start=-np.inf, end=np.inf, axes=3):
    """Return how far the estimates in a span of time are from the truth, where there is one."""
    rows = estimates.select((estimates.time >= start) & (estimates.time < end))
    errors = (rows.position - position_at(recording.truth, rows.time))[:, :axes]
    lengths = np.linalg.norm(errors, axis=1)
    return lengths[np.isfinite(lengths)]


def turn_miss(estimator, recording):
    """Return the angle in degrees between the present attitude and the truth."""
    estimate = estimator.estimate()
    truth = attitude_at(recording.truth, np.array([estimate.time]))[0]
    return float(np.degrees(2 * np.arccos(min(abs(truth @ estimate.quaternion), 1.0))))
