"""What each direction sensor sees now, from its last readings and without the filter's attitude."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.estimation.attitude import faults
from empirical_kf.estimation.belief import Belief
from empirical_kf.estimation.diagnostics import attitude_setup
from empirical_kf.estimation.notices import Notices
from empirical_kf.models import rotation
from empirical_kf.models.state import Kind
from empirical_kf.models.tuning import GRAVITY, Tuning
from empirical_kf.sensors.directions import DirectionModel, Observations

#: Readings older than this (s) are not used.
_OLDEST = 2.0
#: With a gyro, a sensor's readings over this long (s) are pooled.
_POOLED = 0.5
#: How fast (rad/s) an old reading loses its worth, with a gyro and without.
_STALING = (0.05, 0.5)
#: Deviation (rad) of the direction of gravity, for the accelerations that pooling leaves.
_GRAVITY_DEVIATION = 0.15
#: Shaking is taken to reverse within this long (s).
_SHAKE_TIME = 0.3
#: A direction whose angles are off by this many variances is not the one that is seen.
_IMPOSSIBLE = 16.0


@dataclass(frozen=True, eq=False)
class Direction:
    """What one sensor sees.

    Attributes:
        body: A vector in the body's present frame.
        variance: Of its direction, rad^2.
        cone: As in `Observations`.
        possible: Likewise.
    """

    body: Array
    variance: float
    cone: float = 0.0
    possible: Array | None = None


class _Carrier:
    """Carries earlier readings into the body's present frame, by the gyro if there is one."""

    def __init__(self, tuning: Tuning, gyro: Array, now: float) -> None:
        self._now, self._times = now, gyro[:, 0]
        self._rates = (gyro[:, 3:] - tuning.inertial.gyro_offset) @ tuning.gyro_to_body.T
        # Row i turns the body's frame at gyro reading i into its present one.
        turns = rotation.exponential(-self._rates * np.diff(self._times, append=now)[:, None])
        for reach in 2 ** np.arange(len(gyro).bit_length()):
            turns[:-reach] = rotation.multiply(turns[reach:], turns[:-reach])
        self._turns = turns

    def pool(self, seen: Observations) -> Direction:
        """Return the median of a sensor's last vectors, whose scatter adds to the variance."""
        body = self._carry(seen.time, seen.body, _POOLED)
        middle = np.median(body, axis=0)
        scatter = np.median(np.sum((body - middle) ** 2, axis=1)) / max(middle @ middle, 1e-24)
        variance = seen.variance + scatter / 2 + self._staleness(seen.time[-1])
        if not len(seen.possible):
            return Direction(middle, variance, seen.cone)
        possible = self._carry(seen.time.repeat(len(seen.possible)), seen.possible, _POOLED)
        return Direction(middle, variance, seen.cone, possible)

    def gravity(self, times: Array, forces: Array) -> Direction:
        """Return a tapered mean of the last specific forces, out of which shaking cancels."""
        forces = self._carry(times, forces, _OLDEST)
        mean = np.average(forces, axis=0, weights=np.hanning(len(forces) + 2)[1:-1])
        scatter = np.mean(np.sum((forces - mean) ** 2, axis=1)) / GRAVITY**2
        left = _SHAKE_TIME / max(times[-1] - times[-len(forces)], _SHAKE_TIME)
        variance = _GRAVITY_DEVIATION**2 + scatter * left**2 + self._staleness(times[-1])
        return Direction(mean, variance)

    def _carry(self, times: Array, body: Array, span: float) -> Array:
        """Return the vectors of the last ``span`` seconds or, with no gyro, of the last stamp."""
        if not len(self._times):
            return body[times == times[-1]]
        keep = times >= times[-1] - span
        times, body = times[keep], body[keep]
        index = np.maximum(np.searchsorted(self._times, times, side='right') - 1, 0)
        lead = rotation.exponential(self._rates[index] * (times - self._times[index])[:, None])
        turns = rotation.matrix(rotation.multiply(self._turns[index], lead))
        return np.einsum('nij,nj->ni', turns, body)

    def _staleness(self, time: float) -> float:
        return (_STALING[not len(self._times)] * (self._now - time)) ** 2


def in_body(belief: Belief, events: Array) -> dict[Kind, Observations]:
    """Return what each direction sensor among some events has seen."""
    return {
        kind: model.observe(belief.state, belief.tuning, own)
        for kind, model in belief.models.items()
        if isinstance(model, DirectionModel) and len(own := events[events[:, 1] == kind])
    }


def observe_directions(belief: Belief, recent: Array, notices: Notices) -> dict[Kind, Direction]:
    """Return what each direction sensor observes, from the last events, shape (n, 6)."""
    tuning, now = belief.tuning, recent[-1, 0]
    status = belief.state.status
    stuck = (now - status.last_stuck < _OLDEST)[recent[:, 1].astype(int)]
    recent = recent[(recent[:, 0] >= now - _OLDEST) & ~stuck]
    carrier, found = _Carrier(tuning, recent[recent[:, 1] == Kind.GYRO], now), {}
    seen = in_body(belief, recent)
    if Kind.ACCELEROMETER in seen:
        times, forces, *_ = seen.pop(Kind.ACCELEROMETER)
        gravity = carrier.gravity(times, forces)
        size = float(np.linalg.norm(gravity.body))
        steady = bool(np.abs(np.linalg.norm(forces, axis=1) - size).mean() < 0.1 * size)
        settled = steady or times[-1] - times[0] > _OLDEST / 2
        orbiting = status.last_stamp[Kind.FIELD_REFERENCE] > -np.inf and size < 0.05 * GRAVITY
        if abs(size / GRAVITY - 1) < 0.5:
            found[Kind.ACCELEROMETER] = gravity
            with faults.admitting(belief, notices) as findings:
                findings.gone('gravity')
        elif settled and Kind.ACCELEROMETER not in belief.mode.running and not orbiting:
            with faults.admitting(belief, notices) as findings:
                attitude_setup.no_gravity(findings, tuning.scales[1], size, steady)
    found |= {kind: carrier.pool(one) for kind, one in seen.items()}
    return {kind: one for kind, one in found.items() if np.linalg.norm(one.body) > 1e-12}


def narrowed(seen: Direction, reference: Array, others: list[tuple[Direction, Array]]) -> Direction:
    """Return the mean of a cone's directions, weighed by their angles to the other observed.

    The cone's axis would start the filter between two answers, and it would settle on either.
    """
    if seen.possible is None:
        return seen
    misfit = np.zeros(len(seen.possible))
    for other, known in others:
        error = _angles(seen.possible, other.body) - _angles(reference, known)
        misfit += error**2 / (seen.variance + other.variance + other.cone**2)
    if misfit.min() > _IMPOSSIBLE:
        return seen
    mean = np.average(seen.possible, axis=0, weights=np.exp(-misfit / 2))
    return Direction(mean, seen.variance, math.acos(min(float(np.linalg.norm(mean)), 1.0)))


def _angles(vectors: Array, other: Array) -> Array:
    return np.arctan2(np.linalg.norm(np.cross(vectors, other), axis=-1), vectors @ other)
