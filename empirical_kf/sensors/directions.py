"""Sensors that see a known direction: what the magnetometer and the sun sensors share.

A turn about the direction itself changes no reading. So only the two components of the attitude
error across it are linearised, and the unobserved axis can never gain false certainty. Likewise the
field's disturbance is held in the estimated world frame, and does not turn with the error.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.filtering.local import LocalMeasurement
from empirical_kf.models.interface import Measurement, MeasurementModel
from empirical_kf.models.kalman_step import EVIDENCE, NIS_TEST, OPTIONS, KalmanStep
from empirical_kf.models.memory import Field, Memory
from empirical_kf.models.parameters import VectorModel
from empirical_kf.models.state import Hypothesis, Kind, Layout, State
from empirical_kf.models.tuning import Tuning
from empirical_kf.noise import NoiseModel


@dataclass(frozen=True)
class SpellParameters:
    """The faults of a satellite's sensors."""

    #: The share of the time that they take, and how long one lasts, s.
    fault_share: float = 0.02
    fault_time: float = 5.0
    #: The scale of their errors, as a share of the vector that is read.
    fault_size: float = 0.1


PARAMETERS = SpellParameters()


class SpellMemory(Memory):
    """By `Kind`."""

    #: That the sensor's last reading was faulty.
    fault_probability = Field(len(Kind))


class Observations(NamedTuple):
    """What some events show of a direction, without the filter's attitude.

    Attributes:
        time: Shape (n,): when each vector was measured.
        body: Shape (n, 3): the calibrated vectors, in the body frame.
        variance: Of the last one's direction, rad^2.
        cone: How far the true direction lies from it, rad, where it is not known to which side.
        possible: Shape (k, 3): with a cone, the unit vectors on it that nothing rules out.
    """

    time: Array
    body: Array
    variance: float = 0.0
    cone: float = 0.0
    possible: Array = np.empty((0, 3))


class AttitudeSensor(MeasurementModel):
    """A sensor of the attitude. In orbit it weighs the hypotheses, and has spells of faults.

    A spell, such as a torquer's pulse or a glint, is a state of a Markov chain in which readings
    have a broad Cauchy density about their prediction, and say nothing of the attitude.
    """

    def is_usable(self, layout: Layout) -> bool:
        return layout.configuration.attitude

    def full_scale(self, state: State) -> float:
        """Return the length of what it reads, in its unit."""
        return 1.0

    def apply(self, step: KalmanStep, measurement: Measurement) -> None:
        state, given = step.state, PARAMETERS
        if not state.layout.in_orbit:
            super().apply(step, measurement)
            return
        if (residual := self.residual(state, step.tuning, measurement)) is None:
            return
        update, interval = step.solve(residual), state.status.interval[self.kind]
        size, faults = len(update.residual), SpellMemory(state).fault_probability
        kept = given.fault_time / (given.fault_time + interval)
        prior = given.fault_share + (faults[self.kind] - given.fault_share) * kept
        # The sound density is Student's t with 4 degrees of freedom. The IPLF's own is too rough,
        # for a skewed shape, to rank hypotheses by.
        medians, spreads = np.transpose([(one.median, one.spread) for one in residual.noise])
        variances = np.abs(update.variance) + spreads**2
        tails = 1 + (update.residual - medians) ** 2 / (4 * variances)
        sound = (1 - prior) * np.prod(0.375 / np.sqrt(variances * tails**5))
        # A fault's is always the broader, or a vague prediction would make every reading one.
        square = (given.fault_size * self.full_scale(state)) ** 2 + 4 * variances.sum()
        spread = math.pi * (square + update.residual @ update.residual)
        faulty = prior * square**0.5 * spread ** (-(size + 1) / 2)
        if not sound + faulty > 0:  # the hypothesis has diverged
            sound, faulty = 0.0, 1e-300
        faults[self.kind] = faulty / (sound + faulty)
        density = (sound + faulty) * self.full_scale(state) ** size
        Hypothesis(state).log_likelihood += EVIDENCE.share(interval) * math.log(density + 1e-300)
        if faulty > sound:
            update = update._replace(distance=max(update.distance, 2 * OPTIONS.gate))
        step.count_nis_failure(not update.distance**2 <= NIS_TEST.bounds[size - 1])
        step.commit(update)


class DirectionModel(AttitudeSensor):
    """A sensor of a vector that is known in the world frame. It can start the attitude.

    Attributes:
        direction: Which vector: 'gravity', 'field' or 'sun'.
    """

    direction: str

    def observe(self, state: State, tuning: Tuning, events: Array) -> Observations:
        """Return what its last events, of shape (n, 6), show of the direction."""
        raise NotImplementedError


def corrected(model: VectorModel, readings: Array) -> Array:
    """Remove hard and soft iron from readings of shape (..., 3)."""
    return (readings - model.offset) @ np.reshape(model.matrix, (3, 3)).T


def less_bias(state: State, block: str, measured: Array) -> tuple[Array, Array]:
    """Return a vector less the bias in a block, if that is there, and the Jacobian (3, n)."""
    linear = np.zeros((3, state.layout.size))
    if block in state.layout:
        linear[:, state.layout[block]] = np.eye(3)
    return measured - linear @ state.mean, linear


def direction_measurement(
    state: State,
    measured: Array,
    view: Array,
    reference: Array,
    linear: Array,
    noise: Sequence[NoiseModel],
) -> LocalMeasurement | None:
    """Return the measurement of ``view @ reference``, or None if the reference is zero."""
    length = float(np.linalg.norm(reference))
    if length < 1e-12:
        return None
    basis = _basis(reference / length)
    first, second, along = length * basis @ view.T
    curved = np.zeros((2, state.layout.size))
    curved[:, state.layout['attitude']] = basis[:2]

    def function(points: Array) -> Array:
        angle = np.linalg.norm(points, axis=1, keepdims=True)
        across = points[:, :1] * second - points[:, 1:] * first
        return np.cos(angle) * along + np.sinc(angle / np.pi) * across

    return LocalMeasurement(measured, function, curved, linear, noise)


def _basis(direction: Array) -> Array:
    """Return right-handed orthonormal rows, the last of which is the unit vector given."""
    x, y, z = direction
    across = np.array([-y, x, 0.0]) if abs(z) < 0.7 else np.array([0.0, -z, y])
    across /= math.sqrt(across @ across)
    return np.array([across, np.cross(direction, across), direction])
