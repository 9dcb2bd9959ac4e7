"""What a pose in the map and a GNSS fix share: errors in units of the declared covariance.

    reading = measure(pose) + root(covariance) (bias + f(e))

A localiser's covariance describes its whole error, most of which lasts. So the Gauss-Markov bias
and the PCHIP are both scaled by it, and what `fit` learns of their size is its honesty.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.filtering.local import LocalMeasurement, LocalUpdate, linear_measurement
from empirical_kf.models import noise_scales
from empirical_kf.models.builtin import HEAVY_TAILED
from empirical_kf.models.interface import RECENT, Measurement, MeasurementModel
from empirical_kf.models.kalman_step import NIS_TEST, OPTIONS, KalmanStep
from empirical_kf.models.memory import Field, Memory
from empirical_kf.models.parameters import SensorModel
from empirical_kf.models.state import FAULTY, Block, Configuration, Kind, Layout, State, Transition
from empirical_kf.models.tuning import Tuning

#: The components of each part of a reading. A false height or yaw must not cost it its x and y.
PARTS = HORIZONTAL, VERTICAL, YAW = slice(0, 2), slice(2, 3), slice(3, 4)
#: The sensors that show the motion between two fixes.
_MOTION = [Kind.RANGE, Kind.ODOMETRY, Kind.VIO]


@dataclass(frozen=True)
class FixParameters:
    """What no model file holds."""

    #: A component with this variance or more is not measured, as ROS's drivers have it.
    absent: float = 1e6
    #: No declared standard deviation counts as less, in m or rad. A mounting errs by as much.
    least_deviation: float = 0.005
    #: The standard deviation of the first height, where a reading gives none, m.
    height_deviation: float = 1.0


PARAMETERS = FixParameters()


class FixMemory(Memory):
    """Indexed by `Kind`."""

    #: Whether the last reading failed the NIS test.
    missed = Field(len(Kind))


def built_in_errors(name: str, size: int, white: float, bias_time: float) -> SensorModel:
    """Return the errors of an honest sensor, whose white part has this scale."""
    noise = (HEAVY_TAILED.transformed(white),) * size
    return SensorModel(name=name, noise=noise, bias_deviation=(1.0,) * size, bias_time=bias_time)


def whitening(covariance: Array, least: float = PARAMETERS.least_deviation) -> Array:
    """Return the inverse of the symmetric root of covariances, shape (..., m, m)."""
    variances, axes = np.linalg.eigh(covariance)
    deviations = np.sqrt(np.maximum(variances, least**2))
    return axes / deviations[..., None, :] @ np.swapaxes(axes, -1, -2)


class FixModel(MeasurementModel):
    """A sensor that says where the body is. Its events always hold a covariance.

    Attributes:
        bias: The name of its block.
        deviations: Of each component that comes with no variance.
    """

    bias: str
    deviations: tuple[float, ...]
    memory: ClassVar[tuple[type[Memory], ...]] = (FixMemory,)
    takes_covariance = starts_position = True

    def miss(
        self, state: State, tuning: Tuning, measurement: Measurement
    ) -> tuple[Array, Array, float] | None:
        """Return a part less its prediction, the Jacobian, and the variance which that omits."""
        raise NotImplementedError

    def blocks(self, configuration: Configuration, tuning: Tuning) -> Iterable[Block]:
        if configuration.position:
            model = tuning.mounted[self.kind].model
            yield Block(self.bias, self.size, model.bias_deviation, model.bias_time)

    def adapt(self, configuration: Configuration, tuning: Tuning) -> Tuning:
        return tuning.unshrunk()

    def is_usable(self, layout: Layout) -> bool:
        return self.bias in layout

    def switch(self, state: State, tuning: Tuning, mode: int) -> Iterable[str]:
        return (self.bias,)

    def completed(self, values: Array, covariance: Array) -> tuple[Array, Array]:
        """Give every component a variance. Any but x and y may be NaN, and is then absent."""
        variances = np.einsum('nii->ni', covariance)
        absent = np.isnan(values) | (variances >= PARAMETERS.absent)
        absent[:, HORIZONTAL] = False
        declared = (variances > 0) & ~absent
        filled = np.where(absent, PARAMETERS.absent, np.square(self.deviations)) * ~declared
        kept = covariance * declared[:, None] * declared[..., None]
        return np.where(absent, 0.0, values), kept + filled[:, None] * np.eye(self.size)

    def error_covariance(self, tuning: Tuning, measurement: Measurement) -> Array:
        """Return the covariance of a reading's x, y and z, widened for a start from it alone."""
        assert measurement.covariance is not None
        model, covariance = tuning.mounted[self.kind].model, measurement.covariance[:3, :3].copy()
        sizes = [
            2 * math.hypot(noise.spread, bias)
            for noise, bias in zip(model.noise[:3], model.bias_deviation)
        ]
        covariance *= np.outer(sizes, sizes)
        if self.is_absent(measurement, VERTICAL):
            covariance[2, 2] = PARAMETERS.height_deviation**2
        return covariance + PARAMETERS.least_deviation**2 * np.eye(3)

    def is_absent(self, measurement: Measurement, part: slice) -> bool:
        """Say whether a reading leaves out one of its `PARTS`."""
        assert measurement.covariance is not None
        return bool(measurement.covariance[part.start, part.start] >= PARAMETERS.absent)

    def residual(
        self, state: State, tuning: Tuning, measurement: Measurement
    ) -> LocalMeasurement | None:
        part = PARTS[measurement.source]
        if self.is_absent(measurement, part) or not (miss := self.miss(state, tuning, measurement)):
            return None
        assert measurement.covariance is not None
        (residual, jacobian, omitted), unit = miss, whitening(measurement.covariance[part, part])
        jacobian = unit @ jacobian
        jacobian[:, state.layout[self.bias]][:, part] = np.eye(len(unit))
        residual = unit @ residual - state[self.bias][part]
        noise = tuning.mounted[self.kind].model.noise[part]
        return linear_measurement(residual, jacobian, noise, omitted * unit @ unit)

    def apply(self, step: KalmanStep, measurement: Measurement) -> None:
        state, tuning = step.state, step.tuning
        if self.fault_mode(state) == FAULTY:
            step.weigh_omission(measurement.interval)
            return
        if (residual := self.residual(state, tuning, measurement)) is None:
            return
        update = step.solve(residual)
        if PARTS[measurement.source] == HORIZONTAL:
            step.weigh_misfit(update.distance, 2)
            update = self._follow(step, measurement, residual, update)
        step.commit(update)

    def _follow(
        self,
        step: KalmanStep,
        measurement: Measurement,
        residual: LocalMeasurement,
        update: LocalUpdate,
    ) -> LocalUpdate:
        """Test an update and, if nothing else shows the motion, let that be as the readings say.

        One miss is an outlier. Two in a row are a manoeuvre, or a jump of the body.
        """
        state, missed, interval = step.state, FixMemory(step.state).missed, measurement.interval
        failed = not update.distance**2 <= NIS_TEST.bounds[1]
        again, missed[self.kind] = failed and missed[self.kind], failed
        step.count_nis_failure(failed)
        if (state.time - state.status.last_stamp[_MOTION]).min() < RECENT:
            return update
        if again:
            miss = np.linalg.lstsq(residual.linear[:, :2], residual.measured, rcond=None)[0]
            transition, square = Transition(state.layout), float(miss @ miss)
            transition.noise[:2, :2] = square * np.eye(2)
            transition.noise[3:5, 3:5] = square / max(interval, 0.1) ** 2 * np.eye(2)
            step.transform(transition)
            update = step.solve(residual)
        if update.distance <= OPTIONS.gate:
            noise_scales.learn_process_noise(state, step.tuning, update, 1.0, min(interval, RECENT))
        return update


def position_jacobian(state: State, delay: float) -> Array:
    """Return the matrix, shape (3, n), that gives where the body was ``delay`` seconds ago."""
    jacobian = np.eye(3, state.layout.size)
    jacobian[:, 3:6] = -delay * np.eye(3)
    return jacobian
