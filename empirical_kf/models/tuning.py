"""A model and the robot's geometry, resolved into the plain numbers that the kernels read."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import cached_property

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.models import builtin
from empirical_kf.models.parameters import (
    AlbedoModel,
    InertialModel,
    MotionModel,
    RangeModel,
    RigidBodyModel,
    SensorModel,
    VectorModel,
)
from empirical_kf.models.state import Kind
from empirical_kf.noise import NoiseModel

GRAVITY = 9.80665
#: Heights of anchors above the floor, m.
_USUAL_CEILING, _HIGHEST_CEILING = 2.5, 15.0


@dataclass(frozen=True, eq=False)
class Links:
    """One row for each pair of an anchor and a tag.

    Attributes:
        anchor: Shape (n, 3), in the world frame.
        lever: Shape (n, 3): the tag in the body frame.
        pattern: Shape (n, 5): the tag's antenna pattern, as in `TagModel`.
        offset: Shape (n,).
        offset_deviation: Shape (n,).
        shape: Shape (n,): index into ``shapes``.
        shapes: The distinct noise models.
    """

    anchor: Array
    lever: Array
    pattern: Array
    offset: Array
    offset_deviation: Array
    shape: Array
    shapes: tuple[NoiseModel, ...]


@dataclass(frozen=True, eq=False)
class Cells:
    """The cells of a sensor, each of which reads a direction's component along its normal.

    Attributes:
        normals: Shape (n, 3), in the sensor's frame, as long as the cells' gain.
        noise: The error of each.
        threshold: One that reads less is dark, and gives no event.
    """

    normals: Array
    noise: tuple[NoiseModel, ...]
    threshold: float


class Offset(IntEnum):
    """What a sensor of the pose adds to its one component, beside its bias."""

    NONE = 0
    DRIFTING = 1  # unknown; it walks, and may step
    SURFACE = 2  # zero over the floor, and less the height of whatever else is beneath


@dataclass(frozen=True, eq=False)
class PoseSensor:
    """How a sensor's readings follow from the pose.

    Attributes:
        model: Its errors.
        jacobian: Its one component is this vector times the position. The kernels apply it unaided.
        function: Else, from positions (k, 3) and rotation matrices (k, 3, 3) to readings (k, m).
        offset: What else it reads.
        deviations: The declared size of each component's error, for a reading with no covariance.
        places_body: Whether one reading shows x and y.
        components: What those of its errors are called, if not as its columns are.
    """

    model: SensorModel
    jacobian: tuple[float, float, float] = (0.0, 0.0, 0.0)
    function: Callable[[Array, Array], Array] | None = None
    offset: Offset = Offset.NONE
    deviations: tuple[float, ...] = ()
    places_body: bool = False
    components: tuple[str, ...] = ()

    def measure(self, position: Array, rotation: Array) -> Array:
        """Return the readings of poses, with no error, in shape (k, m)."""
        if self.function is None:
            return position @ np.array(self.jacobian)[:, None]
        values = np.asarray(self.function(position, rotation), dtype=float)
        values = values[:, None] if values.ndim == 1 else values
        if values.shape != (wanted := (len(position), len(self.model.noise))):
            raise ValueError(f'it returns shape {values.shape}, where {wanted} is needed')
        return values


@dataclass(frozen=True, eq=False)
class Mounted:
    """A sensor of the pose with a model of its own: its errors, and its pose in the body frame."""

    model: SensorModel
    position: Array
    rotation: Array

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Mounted)
            and self.model == other.model
            and np.array_equal(self.position, other.position)
            and np.array_equal(self.rotation, other.rotation)
        )


@dataclass(frozen=True, eq=False)
class Tuning:
    """Complete models, with the matrices that turn each sensor's frame into the body's."""

    height: float | None
    ranges: RangeModel
    links: Links
    difference_noise: NoiseModel
    tags: int
    anchor_names: tuple[str, ...]
    motion: MotionModel
    inertial: InertialModel
    magnetometer: VectorModel
    sun: VectorModel
    cells: Mapping[Kind, Cells]
    imu_mounting: Array
    magnetometer_mounting: Array
    sun_mounting: Array
    star_tracker: VectorModel
    albedo: AlbedoModel
    rigid_body: RigidBodyModel
    mean_inertia: float = np.inf  # kg m^2, if it is given
    inertial_learned: bool = True
    field_learned: bool = True
    scales: tuple[float, float] = (1.0, 1.0)  # that the gyro and accelerometer were read with
    initial_position: Array | None = None
    initial_yaw: float | None = None
    declination: float = 0.0
    pose_sensors: tuple[PoseSensor, ...] = ()  # in the order of their kinds
    mounted: Mapping[Kind, Mounted] = field(default_factory=dict)
    for_differences: Tuning | None = None  # in its place, if it starts on time differences alone

    @cached_property
    def axes(self) -> Array:
        """One for each axis along which the position moves, else zero."""
        return np.array([1.0, 1.0, float(self.height is None)])

    @property
    def anchor_count(self) -> int:
        """How many anchors there are."""
        return len(self.links.anchor) // self.tags

    @property
    def dimensions(self) -> int:
        """2 if the tag's height is given, else 3."""
        return 3 if self.height is None else 2

    @cached_property
    def middle(self) -> Array:
        """The mean of the anchors, or with none the origin."""
        return self.links.anchor.mean(axis=0) if self.anchor_count else np.zeros(3)

    @cached_property
    def floor(self) -> float:
        """Where the floor most likely is: at z = 0, unless the anchors say otherwise."""
        lowest = float(self.links.anchor[:, 2].min()) if len(self.links.anchor) else 0.0
        return min(lowest, 0.0) if lowest < _HIGHEST_CEILING else lowest - _USUAL_CEILING

    @cached_property
    def odometry_shapes(self) -> tuple[NoiseModel, ...]:
        """Those of vx, vy and wz."""
        speed, turn = self.motion.odometry_shapes or (builtin.ODOMETRY,) * 2
        return speed, speed, turn

    @cached_property
    def gyro_to_body(self) -> Array:
        """The matrix from a gyro's reading to the body's rate."""
        return self.imu_mounting @ np.reshape(self.inertial.gyro_matrix, (3, 3))

    @cached_property
    def inverse_inertia(self) -> Array:
        """The inverse of the rigid body's inertia, which is of mean moment 1."""
        return np.linalg.inv(np.reshape(self.rigid_body.inertia, (3, 3)))

    @cached_property
    def field_calibration(self) -> Array:
        """Shape (12, 12): from independent unit errors to those of the magnetometer's iron."""
        covariance = np.resize(self.magnetometer.calibration_covariance, (12, 12))
        # The offset is in tesla and the matrix is of order 1, too unlike for one decomposition.
        scales = np.sqrt(np.abs(covariance.diagonal())) + 1e-30
        values, vectors = np.linalg.eigh(covariance / np.outer(scales, scales))
        return scales[:, None] * (vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T

    def unshrunk(self) -> Tuning:
        """Return it with no factor that narrows the covariance, which holds for ranges alone."""
        factor = max(self.ranges.covariance_factor, 1.0)
        return replace(self, ranges=replace(self.ranges, covariance_factor=factor))

    def orientation(self) -> tuple[object, ...]:
        """Return what the meaning of an attitude depends on, for comparison."""
        mountings = (self.imu_mounting, self.magnetometer_mounting, self.sun_mounting)
        north = self.magnetometer.reference or self.declination
        return (*(part.tolist() for part in mountings), north, self.scales)
