"""Everything that `fit` learns: the contents of a model file. SI units throughout."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from empirical_kf.errors import EmpiricalKfError
from empirical_kf.noise import NoiseModel

#: The most columns of currents.
MAX_CURRENTS = 24


class _Checked:
    """Refuses non-finite numbers, negative deviations and noises, and times of zero or less."""

    def __post_init__(self: Any) -> None:
        for item in fields(self):
            value = getattr(self, item.name)
            # A vector or a matrix is as long as its default.
            if isinstance(item.default, tuple) and len(item.default) not in (0, len(value)):
                raise EmpiricalKfError(f'{item.name} must have {len(item.default)} entries')
            for number in value if isinstance(value, tuple) else (value,):
                if not isinstance(number, (int, float)):
                    continue
                if not (math.isfinite(number) and abs(number) < 1e12):
                    raise EmpiricalKfError(f'{item.name} must be finite and below 1e12')
                if (
                    item.name.endswith(('deviation', 'noise', 'growth', 'metre', 'skew'))
                    and number < 0
                ):
                    raise EmpiricalKfError(f'{item.name} must not be negative')
                if item.name.endswith(('time', 'factor', 'path')) and number <= 0:
                    raise EmpiricalKfError(f'{item.name} must be positive')


@dataclass(frozen=True, kw_only=True)
class LinkModel(_Checked):
    """What is known of the ranges between one anchor and one tag.

    Attributes:
        anchor: The anchor's id.
        tag: The tag's id; empty for a robot with one tag.
        offset: Added to the pooled model's error, m.
        offset_deviation: Uncertainty of that offset, m.
        noise: This link's own shape, in place of the pooled one.
        shift: x, y, z added to the anchor's position, m: an error that follows the direction.
    """

    anchor: str
    tag: str = ''
    offset: float = 0.0
    offset_deviation: float = 0.0
    noise: NoiseModel | None = None
    shift: tuple[float, ...] = (0.0, 0.0, 0.0)


@dataclass(frozen=True, kw_only=True)
class TagModel(_Checked):
    """Where a tag's ranges seem to come from.

    Attributes:
        tag: The tag's id; empty for a robot with one tag.
        shift: x, y, z added to its lever arm, in the body frame, m.
        pattern: What its antenna adds to a range, m: the coefficients of ``x^2 - y^2``, ``2 x y``,
            ``2 x z``, ``2 y z`` and ``2 z^2``, for the direction in the body frame.
    """

    tag: str = ''
    shift: tuple[float, ...] = (0.0, 0.0, 0.0)
    pattern: tuple[float, ...] = (0.0, 0.0, 0.0, 0.0, 0.0)


@dataclass(frozen=True, kw_only=True)
class RangeModel(_Checked):
    """``range = (1 + scale) distance + offset + bias + noise``.

    With only ``noise`` given, this is the paper's model.

    Attributes:
        noise: The white error pooled over anchors, m. Its median is their common offset.
        scale: Error per metre of distance.
        scale_deviation: Uncertainty of that scale.
        delay: How long before its stamp a range was measured, s.
        delay_deviation: Uncertainty of that delay, s. It widens the covariance along the velocity.
        common_deviation: Standard deviation of the Gauss-Markov bias that all links share, m.
        common_time: Its correlation time, s.
        offset_deviation: Uncertainty of the offset of an anchor that is not in ``links``, m.
        bias_deviation: Standard deviation of each link's Gauss-Markov bias, m.
        bias_time: Its correlation time, s.
        bias_per_metre: How many more correlation times pass for each metre that the tag moves.
        bias_skew: A link's state ``b`` gives the bias ``b + bias_skew max(b, 0)^2``, 1/m.
        blocked_share: The share of the time for which a link gives NLOS ranges.
        excess_path: The median excess path of an NLOS range, m. Its density is half a Cauchy.
        level_deviation: Uncertainty of the log of the white noise's and the biases' variances.
        covariance_factor: On the position's published covariance, to make its region hold.
        difference_noise: The white error of a time difference, m. Unset: the built-in one.
        links: What is known of single anchors.
        tags: What is known of single tags.
    """

    noise: NoiseModel
    scale: float = 0.0
    scale_deviation: float = 0.0
    delay: float = 0.0
    delay_deviation: float = 0.0
    common_deviation: float = 0.0
    common_time: float = 7200.0
    offset_deviation: float = 0.0
    bias_deviation: float = 0.0
    bias_time: float = 1.0
    bias_per_metre: float = 0.0
    bias_skew: float = 0.0
    blocked_share: float = 0.0
    excess_path: float = 0.4
    level_deviation: float = 0.0
    covariance_factor: float = 1.0
    difference_noise: NoiseModel | None = None
    links: tuple[LinkModel, ...] = ()
    tags: tuple[TagModel, ...] = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        if abs(self.delay) > 5:
            raise EmpiricalKfError('delay must lie within -5 to 5 s')
        if not 0 <= self.blocked_share <= 0.5:
            raise EmpiricalKfError('blocked_share must lie within 0 to 0.5')
        if abs(self.scale) > 0.5:
            raise EmpiricalKfError('scale is an error per metre, and must lie within -0.5 to 0.5')


@dataclass(frozen=True, kw_only=True)
class VectorModel(_Checked):
    """``matrix (reading - offset) = R^T (reference + disturbance) + bias + noise``.

    ``R`` turns the sensor's frame into the world's. The unit is tesla for a magnetometer, and that
    of a unit vector for a sun sensor.

    Attributes:
        noise: The white error of each of the three axes.
        delay: How long before its stamp a reading was taken, s.
        offset: Hard iron, in the sensor's frame.
        matrix: Soft-iron correction, 3 by 3 in row order.
        reference: The local field in the world frame, if it was learned.
        bias_deviation: Standard deviation of the Gauss-Markov bias in the sensor's frame.
        bias_time: Its correlation time, s.
        disturbance_deviation: Size of the Gauss-Markov disturbance in the world frame.
        disturbance_time: Its correlation time, s.
        disturbance_growth: How readily the disturbance's variance grows when the field jumps or
            has the wrong strength. Above zero, and with a gyro, the field's noise is adaptive.
        delay_deviation: Uncertainty of ``delay``, s. With a gyro, the filter refines it.
        current_fields: x, y, z of what one unit of each column of currents adds to ``offset``.
        calibration_covariance: 12 by 12 in row order, or empty: that of the errors left in a
            calibrated reading, its offset and then its matrix. In orbit, the filter refines them.
    """

    noise: tuple[NoiseModel, ...]
    delay: float = 0.0
    offset: tuple[float, ...] = (0.0, 0.0, 0.0)
    matrix: tuple[float, ...] = (1.0, 0.0, 0.0, 0.0, 1.0, 0.0, 0.0, 0.0, 1.0)
    reference: tuple[float, ...] | None = None
    bias_deviation: float = 0.0
    bias_time: float = 100.0
    disturbance_deviation: float = 0.0
    disturbance_time: float = 10.0
    disturbance_growth: float = 0.0
    delay_deviation: float = 0.0
    current_fields: tuple[float, ...] = ()
    calibration_covariance: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        if len(self.current_fields) not in range(0, 3 * MAX_CURRENTS + 1, 3):
            raise EmpiricalKfError(
                f'current_fields must have 3 entries for each of up to {MAX_CURRENTS} columns'
            )
        if len(self.calibration_covariance) not in (0, 144):
            raise EmpiricalKfError('calibration_covariance must have 144 entries, or none')
        for name in ('noise', 'reference'):
            if getattr(self, name) is not None and len(getattr(self, name)) != 3:
                raise EmpiricalKfError(f'{name} must have 3 entries')
        if np.linalg.det(np.reshape(self.matrix, (3, 3))) <= 0:
            raise EmpiricalKfError('matrix must have a positive determinant')


@dataclass(frozen=True, kw_only=True)
class InertialModel(_Checked):
    """How the attitude moves, and how gravity is read from the accelerometer.

    Attributes:
        gyro_matrix: Correction of the gyro's scales and axes, 3 by 3 in row order.
        gyro_noise: Angle random walk, rad^2/s.
        gyro_scale_noise: Further angle random walk for each (rad/s)^2 of rate, s.
        gyro_bias_deviation: Uncertainty of the gyro's bias at start-up, rad/s.
        gyro_bias_noise: Random walk of that bias, rad^2/s^3.
        gyro_delay: How long before its stamp a gyro reading was taken, s.
        rate_noise: Random walk of the angular rate when there is no gyro, rad^2/s^3.
        accelerometer_noise: Velocity random walk, m^2/s^3.
        accelerometer_delay: How long before its stamp an accelerometer reading was taken, s.
        sway: For the world's x and y axes, the velocity about zero that the body's own motion
            causes while it hardly accelerates, m/s. Empty selects the built-in shapes.
        alignment_deviation: Error of the attitude that no sensor can reveal, as of a mounting, rad.
        timing_deviation: Error of the time to which an attitude belongs, s.
        common_delay: Added to each attitude sensor's delay, since only ground truth shows it, s.
        gyro_offset: The bias expected at start-up, taken off before ``gyro_matrix``, rad/s.
        gyro_drift_deviation: In orbit, the size of the bias's Gauss-Markov rate of change, rad/s^2.
        gyro_drift_time: Its correlation time, s.
        gyro_scale_deviation: Uncertainty of the gyro's scale, where only gravity shows it.
    """

    gyro_matrix: tuple[float, ...] = (1.0, 0.0, 0.0, 0.0, 1.0, 0.0, 0.0, 0.0, 1.0)
    gyro_noise: float = 1e-7
    gyro_scale_noise: float = 3e-6
    gyro_bias_deviation: float = 0.01
    gyro_bias_noise: float = 1e-10
    gyro_delay: float = 0.0
    rate_noise: float = 1e-3
    accelerometer_noise: float = 1e-3
    accelerometer_delay: float = 0.0
    sway: tuple[NoiseModel, ...] = ()
    alignment_deviation: float = 0.005
    timing_deviation: float = 0.003
    common_delay: float = 0.0
    gyro_offset: tuple[float, ...] = (0.0, 0.0, 0.0)
    gyro_drift_deviation: float = 0.0
    gyro_drift_time: float = 1000.0
    gyro_scale_deviation: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if len(self.sway) not in (0, 2):
            raise EmpiricalKfError('sway must have 2 entries, or none')
        if np.linalg.det(np.reshape(self.gyro_matrix, (3, 3))) <= 0:
            raise EmpiricalKfError('gyro_matrix must have a positive determinant')


@dataclass(frozen=True, kw_only=True)
class RigidBodyModel(_Checked):
    """How a satellite turns while nothing controls it. The defaults are those of an unknown one.

    Attributes:
        inertia: Over the mean of its moments, in the body frame, 3 by 3 in row order.
        inertia_deviation: Uncertainty of the coefficients that it gives Euler's equations.
        dipole: The residual magnetic moment over that same mean, A/kg.
        dipole_deviation: Its uncertainty. A CubeSat has about 0.01 A m^2 and 0.02 kg m^2.
        torque_noise: The least random walk of the angular rate, rad^2/s^3.
    """

    inertia: tuple[float, ...] = (1.0, 0.0, 0.0, 0.0, 1.0, 0.0, 0.0, 0.0, 1.0)
    inertia_deviation: float = 1.0
    dipole: tuple[float, ...] = (0.0, 0.0, 0.0)
    dipole_deviation: float = 0.5
    torque_noise: float = 1e-12

    def __post_init__(self) -> None:
        super().__post_init__()
        inertia = np.reshape(self.inertia, (3, 3))
        if not np.allclose(inertia, inertia.T, atol=1e-4) or np.linalg.eigvalsh(inertia)[0] < 1e-6:
            raise EmpiricalKfError('inertia must be symmetric, with positive principal moments')


@dataclass(frozen=True, kw_only=True)
class AlbedoModel(_Checked):
    """The share of the sunlight that the Earth below reflects, as the photodiodes see it.

    Attributes:
        mean: Over an orbit.
        deviation: Standard deviation of its Gauss-Markov change with clouds, sea and ice.
        time: Its correlation time, s. The ground in view is passed in a few minutes.
        stray_deviation: That of each component of the light that an even Earth leaves out, in the
            sensor's frame, as a share of the Sun's.
        stray_time: Its correlation time, s.
    """

    mean: float = 0.3
    deviation: float = 0.1
    time: float = 300.0
    stray_deviation: float = 0.02
    stray_time: float = 20.0


@dataclass(frozen=True, kw_only=True)
class MotionModel(_Checked):
    """How the position and heading move.

    Attributes:
        acceleration_noise: Random walk of each horizontal velocity, m^2/s^3.
        vertical_noise: Random walk of the vertical velocity, m^2/s^3.
        inertial_noise: Random walk of each velocity while an IMU drives it, m^2/s^3.
        turn_noise: Random walk of the turn rate, rad^2/s^3.
        odometry_noise: Position variance that odometry gains for each metre driven, m.
        odometry_turn_noise: Heading variance that it gains for each radian or metre, rad^2.
        odometry_delay: How long before its stamp the odometry's velocity held, s.
        level_deviation: Uncertainty of the log of the noises that move the position.
        odometry_shapes: Of the noise of its speed and of its turn rate, each of unit spread.
            Empty selects the built-in ones.
    """

    acceleration_noise: float = 0.3
    vertical_noise: float = 0.05
    inertial_noise: float = 0.01
    turn_noise: float = 0.3
    odometry_noise: float = 1e-3
    odometry_turn_noise: float = 1e-3
    odometry_delay: float = 0.0
    level_deviation: float = 1.5
    odometry_shapes: tuple[NoiseModel, ...] = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        if len(self.odometry_shapes) not in (0, 2):
            raise EmpiricalKfError('odometry_shapes must have 2 entries, or none')


@dataclass(frozen=True, kw_only=True)
class SensorModel(_Checked):
    """``reading = measure(pose) + offset + bias + noise``, in the sensor's unit.

    For a reading with a covariance, the bias and the noise are scaled by that: see docs/sources.md.

    Attributes:
        name: The sensor's, as it is declared.
        noise: The white error of each component.
        bias_deviation: Standard deviation of each component's Gauss-Markov bias.
        bias_time: Their correlation time, s.
        offset_noise: Random walk of the offset of a sensor that has one, unit^2/s.
        delay: How long before its stamp a reading was taken, s.
        drift_noise: The variance that an odometry's position gains for each metre, m.
        yaw_drift_noise: That which its yaw gains, rad^2/m.
        scale: What each metre of an odometry's lacks of the true distance.
        scale_deviation: Uncertainty of that scale.
        datum: Where a GNSS receiver has placed the map, as the parameter has it; or empty.
        datum_deviation: Its uncertainty among the anchors: horizontal (m), vertical (m), yaw (rad).
    """

    name: str
    noise: tuple[NoiseModel, ...]
    bias_deviation: tuple[float, ...]
    bias_time: float = 10.0
    offset_noise: float = 0.0
    delay: float = 0.0
    drift_noise: float = 0.0
    yaw_drift_noise: float = 0.0
    scale: float = 0.0
    scale_deviation: float = 0.0
    datum: tuple[float, ...] = ()
    datum_deviation: tuple[float, ...] = (0.0, 0.0, 0.0)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0 < len(self.noise) == len(self.bias_deviation):
            raise EmpiricalKfError('noise and bias_deviation must have an entry for each component')
        if len(self.datum) not in (0, 4):
            raise EmpiricalKfError('datum must have 4 entries, or none')
        if abs(self.delay) > 5:
            raise EmpiricalKfError('delay must lie within -5 to 5 s')


@dataclass(frozen=True, kw_only=True)
class Model:
    """A learned model. A part that is absent is replaced by a built-in one.

    Attributes:
        ranges: UWB ranges.
        motion: Position and heading.
        magnetometer: The magnetic field.
        sun: A sun sensor that gives a vector.
        photodiodes: Error of the cosine that each photodiode gives.
        photodiode_gain: What they read facing the Sun, as a share of the full scale that is set.
        photodiode_errors: x, y, z added to each one's unit normal, for its own gain and tilt.
        albedo: The Earth's light on them.
        star_tracker: Its noise about each of the body's axes (rad), and its delay.
        rigid_body: A satellite's dynamics.
        inertial: Gyro, accelerometer and angular motion.
        sensors: Sensors of the pose, such as a user's own.
    """

    ranges: RangeModel | None = None
    motion: MotionModel | None = None
    magnetometer: VectorModel | None = None
    sun: VectorModel | None = None
    photodiodes: tuple[NoiseModel, ...] = ()
    photodiode_gain: float | None = None
    photodiode_errors: tuple[float, ...] = ()
    albedo: AlbedoModel | None = None
    star_tracker: VectorModel | None = None
    rigid_body: RigidBodyModel | None = None
    inertial: InertialModel | None = None
    sensors: tuple[SensorModel, ...] = ()

    def __post_init__(self) -> None:
        if self.photodiode_gain is not None and not 0.1 <= self.photodiode_gain <= 10:
            raise EmpiricalKfError('photodiode_gain must lie within 0.1 to 10')
        if not all(abs(error) <= 10 for error in self.photodiode_errors):
            raise EmpiricalKfError('photodiode_errors must lie within -10 to 10')
