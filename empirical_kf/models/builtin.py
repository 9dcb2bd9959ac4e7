"""The models used where none was learned: heavy tails, and broad enough for common hardware."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from empirical_kf.models.parameters import (
    InertialModel,
    Model,
    MotionModel,
    RangeModel,
    SensorModel,
    VectorModel,
)
from empirical_kf.noise import NoiseModel
from empirical_kf.noise.model import about_median

#: Student's t with 3 degrees of freedom and unit scale, tabulated so that no SciPy import is paid.
HEAVY_TAILED = NoiseModel(
    knots=(-4.0, -3.0, -2.0, -1.0, 0.0, 1.0, 2.0, 3.0, 4.0),
    values=(-32.62, -9.219, -3.307, -1.197, 0.0, 1.197, 3.307, 9.219, 32.62),
    slopes=(46.05, 10.37, 3.169, 1.437, 1.085, 1.437, 3.169, 10.37, 46.05),
)

RANGES = RangeModel(
    # An NLOS signal takes a longer path, so the long tail is the heavier.
    noise=NoiseModel(
        knots=HEAVY_TAILED.knots,
        values=(-3.0, -0.7, -0.23, -0.084, 0.0, 0.1, 0.5, 2.5, 12.0),
        slopes=(4.0, 0.85, 0.22, 0.1, 0.08, 0.15, 0.75, 3.7, 17.0),
    ),
    delay_deviation=0.05,
    common_deviation=0.2,
    offset_deviation=0.05,
    bias_deviation=0.05,
    bias_time=10.0,
    bias_per_metre=1.0,
    scale_deviation=0.012,
    blocked_share=0.15,
    level_deviation=1.0,
)
#: The white error of a time difference, as a distance. It stands for each pair's own bias too.
DIFFERENCE_NOISE = HEAVY_TAILED.transformed(0.32)
#: For time differences with no ranges. A path that is timed one way only errs more, and with
#: multipath that is mostly long and changes within a few wavelengths.
DIFFERENCES = replace(
    RANGES,
    bias_deviation=0.11,
    bias_time=5.0,
    bias_per_metre=5.0,
    bias_skew=30.0,
    blocked_share=0.08,
)
MAGNETOMETER = VectorModel(
    noise=(HEAVY_TAILED.transformed(0.7e-6),) * 3,
    delay=0.004,
    bias_deviation=0.5e-6,
    bias_time=1000.0,
    disturbance_deviation=0.1e-6,
    disturbance_time=1.0,
    disturbance_growth=3.0,
    delay_deviation=0.015,
)
#: The disturbance where it cannot follow the readings, as with no gyro.
STEADY_FIELD: dict[str, Any] = {'disturbance_deviation': 0.7e-6, 'disturbance_time': 3.0}
#: In orbit no magnet passes, but the iron is a whole spacecraft's, and its currents change.
ORBIT_MAGNETOMETER = VectorModel(
    noise=(HEAVY_TAILED.transformed(0.4e-6),) * 3,
    bias_deviation=0.5e-6,
    bias_time=100.0,
    disturbance_deviation=0.2e-6,
    disturbance_time=100.0,
    delay_deviation=0.015,
    calibration_covariance=tuple(np.diag([3e-6**2] * 3 + [0.02**2] * 9).ravel().tolist()),
)
STAR_TRACKER = VectorModel(noise=(HEAVY_TAILED.transformed(3e-4),) * 3)
#: The uncertainty of the coefficients of Euler's equations, for an inertia from a drawing.
GIVEN_INERTIA = 0.05
SUN = VectorModel(noise=(HEAVY_TAILED.transformed(0.02),) * 3)
#: The pseudo-velocity's shape: Student's t with 8 degrees of freedom. Heavier tails would
#: hide a lasting tilt.
PSEUDO_VELOCITY = NoiseModel(
    knots=HEAVY_TAILED.knots,
    values=(-7.595, -4.277, -2.366, -1.067, 0.0, 1.067, 2.366, 4.277, 7.595),
    slopes=(4.507, 2.423, 1.52, 1.138, 1.032, 1.138, 1.52, 2.423, 4.507),
)
#: The shape of the wheels' noise, of unit spread. Gross errors are left to their fault modes.
ODOMETRY = PSEUDO_VELOCITY.transformed(1 / PSEUDO_VELOCITY.spread)
#: A consumer's gyro, with no calibration. Its filter and its driver delay it by some milliseconds.
#: The filter widens the pseudo-velocity's and the gyro's noise from here to what it sees.
INERTIAL = InertialModel(
    gyro_scale_deviation=0.006,
    gyro_noise=5e-8,
    gyro_scale_noise=4e-6,
    gyro_bias_deviation=0.03,
    gyro_bias_noise=5e-10,
    common_delay=0.004,
    accelerometer_delay=-0.002,
    sway=(PSEUDO_VELOCITY.transformed(0.05),) * 2,
    timing_deviation=0.004,
)
#: The error of the attitude (rad) that an accelerometer's own bias leaves.
GRAVITY_ALIGNMENT = 0.01
#: The gyro's bias (rad/s) with no gravity to show it. More would keep a false first attitude.
WEIGHTLESS_BIAS = 0.015


def for_tags(model: RangeModel, tags: int) -> RangeModel:
    """Widen the slow errors of a model that no ground truth has checked, for several tags.

    An anchor's error is much the same for all of them, so ranging it from each averages nothing.
    """
    factor = tags**0.5
    return replace(
        model,
        offset_deviation=factor * model.offset_deviation,
        bias_deviation=factor * model.bias_deviation,
        links=tuple(
            replace(link, offset_deviation=factor * link.offset_deviation) for link in model.links
        ),
    )


def for_noise(model: RangeModel, spread: float) -> RangeModel:
    """Return the prior for a radio whose noise has this spread (m), if that is coarser.

    A narrow band blurs the first path with later ones, so its excess paths grow too.
    """
    factor = max(spread / model.noise.spread, 1.0)
    return replace(
        model,
        noise=about_median(model.noise, factor),
        excess_path=factor * model.excess_path,
    )


def complete(model: Model, method: str, tags: int = 1) -> Model:
    """Fill the absent parts with built-in ones. The paper's method keeps only white noise."""
    ranges, inertial = model.ranges or for_tags(RANGES, tags), model.inertial or INERTIAL
    field, sun = model.magnetometer or MAGNETOMETER, model.sun or SUN
    inertial = replace(inertial, sway=inertial.sway or INERTIAL.sway)
    motion = model.motion or MotionModel()
    if method == 'paper':
        ranges, field, sun = _white_ranges(ranges), _white_vector(field), _white_vector(sun)
        motion = replace(motion, level_deviation=0.0)
    return replace(
        model, ranges=ranges, motion=motion, magnetometer=field, sun=sun, inertial=inertial
    )


def white_sensor(model: SensorModel) -> SensorModel:
    """Return the paper's model of a sensor of the pose, in which its bias counts as white."""
    noise = tuple(map(_widened, model.noise, model.bias_deviation))
    return replace(model, noise=noise, bias_deviation=(0.0,) * len(noise))


def _widened(noise: NoiseModel, *deviations: float) -> NoiseModel:
    """Return ``noise`` widened about its median to include further errors."""
    factor = (1 + sum(deviation**2 for deviation in deviations) / noise.spread**2) ** 0.5
    return about_median(noise, factor)


def _white_ranges(model: RangeModel) -> RangeModel:
    noise = _widened(model.noise, model.bias_deviation, model.offset_deviation)
    paired = model.difference_noise
    return RangeModel(noise=noise, scale=model.scale, delay=model.delay, difference_noise=paired)


def _white_vector(model: VectorModel) -> VectorModel:
    slow = (model.bias_deviation, model.disturbance_deviation)
    noise = tuple(_widened(axis, *slow) for axis in model.noise)
    return replace(
        model, noise=noise, bias_deviation=0.0, disturbance_deviation=0.0, delay_deviation=0.0
    )
