"""A model and the robot's geometry, resolved into the plain numbers that the kernels read."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.models.parameters import (
    InertialModel,
    MotionModel,
    RangeModel,
    SensorModel,
    VectorModel,
)
from empirical_kf.models.state import POSE_BLOCKS, Kind, Layout
from empirical_kf.noise import NoiseModel

GRAVITY = 9.80665
#: The sway is forgotten over this long (s), so that a steady speed does not count as one.
SWAY_TIME = 3.0
#: Deviations of an accelerometer's bias (m/s^2) and scale, and their correlation time (s).
_DRIFT = (np.array([0.15, 0.15, 0.15, 0.03]), 300.0)
#: Deviations of the odometry block, and their correlation time (s).
_ODOMETRY = (np.array([0.03, 0.05, 0.01]), 600.0)
#: Turns end (s). Without that, a rate that nothing observes could settle on any spin.
_TURN_TIME = 5.0
#: A sensor's delay hardly changes (s).
_DELAY_TIME = 1e5
#: Heights of anchors above the floor, m.
_USUAL_CEILING, _HIGHEST_CEILING = 2.5, 15.0
#: A kit's scale is all but constant (s).
_SCALE_TIME = 7200.0


@dataclass(frozen=True, eq=False)
class Links:
    """One row for each pair of an anchor and a tag.

    Attributes:
        anchor: Shape (n, 3), in the world frame.
        lever: Shape (n, 3): the tag in the body frame.
        offset: Shape (n,).
        offset_deviation: Shape (n,).
        shape: Shape (n,): index into ``shapes``.
        shapes: The distinct noise models.
    """

    anchor: Array
    lever: Array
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
        slopes: Its one component is this vector times the position. The kernels apply it unaided.
        function: Else, from positions (k, 3) and rotation matrices (k, 3, 3) to readings (k, m).
        offset: What else it reads.
    """

    model: SensorModel
    slopes: tuple[float, float, float] = (0.0, 0.0, 0.0)
    function: Callable[[Array, Array], Array] | None = None
    offset: Offset = Offset.NONE

    def measure(self, position: Array, rotation: Array) -> Array:
        """Return the readings of poses, with no error, in shape (k, m)."""
        if self.function is None:
            return position @ np.array(self.slopes)[:, None]
        values = np.asarray(self.function(position, rotation), dtype=float)
        values = values[:, None] if values.ndim == 1 else values
        if values.shape != (wanted := (len(position), len(self.model.noise))):
            raise ValueError(f'it returns shape {values.shape}, where {wanted} is needed')
        return values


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
    inertial_learned: bool = True
    field_learned: bool = True
    scales: tuple[float, float] = (1.0, 1.0)  # that the gyro and accelerometer were read with
    initial_position: Array | None = None
    pose_sensors: tuple[PoseSensor, ...] = ()  # in the order of their kinds
    for_differences: Tuning | None = None  # in its place, if it starts on time differences alone

    @cached_property
    def level_variances(self) -> Array:
        """The variance of each `Level` before any range."""
        return np.square([self.motion.level_deviation] * 2 + [self.ranges.level_deviation] * 2)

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
    def floor(self) -> float:
        """Where the floor most likely is: at z = 0, unless the anchors say otherwise."""
        lowest = float(self.links.anchor[:, 2].min())
        return min(lowest, 0.0) if lowest < _HIGHEST_CEILING else lowest - _USUAL_CEILING

    @cached_property
    def gyro_to_body(self) -> Array:
        """The matrix from a gyro's reading to the body's rate."""
        return self.imu_mounting @ np.reshape(self.inertial.gyro_matrix, (3, 3))

    def orientation(self) -> tuple[object, ...]:
        """Return what the meaning of an attitude depends on, for comparison."""
        mountings = (self.imu_mounting, self.magnetometer_mounting, self.sun_mounting)
        return (*(part.tolist() for part in mountings), self.magnetometer.reference, self.scales)

    def slow_blocks(self) -> dict[str, tuple[Array | float, Array | float]]:
        """Return the deviation and correlation time of each Gauss-Markov block."""
        ranges, field = self.ranges, self.magnetometer
        return {
            'drift': _DRIFT,
            'odometry': _ODOMETRY,
            'field_bias': (field.bias_deviation, field.bias_time),
            'field_disturbance': (field.disturbance_deviation, field.disturbance_time),
            'field_delay': (field.delay_deviation, _DELAY_TIME),
            'sun_bias': (self.sun.bias_deviation, self.sun.bias_time),
            'range_common': (ranges.common_deviation, ranges.common_time),
            'range_scale': (ranges.scale_deviation, _SCALE_TIME),
            # A link's own states are aged only when it is heard, which costs far less.
            'link_offset': (ranges.offset_deviation, np.inf),
            'link_bias': (ranges.bias_deviation, np.inf),
        }

    def slow_states(self, layout: Layout) -> tuple[Array, Array]:
        """Return each state's rate of decay and stationary variance: zero if not Gauss-Markov."""
        rate, variance = np.zeros(layout.size), np.zeros(layout.size)
        for name, (deviation, time) in self.slow_blocks().items():
            if name in layout:
                rate[layout[name]], variance[layout[name]] = 1 / time, np.square(deviation)
        for name, sensor in zip(POSE_BLOCKS.values(), self.pose_sensors):
            if name in layout:  # Like a link's states, these are aged only when it is heard.
                variance[layout[name]] = np.square([0.0, *sensor.model.bias_deviation])
        if 'sway' in layout:
            rate[layout['sway']] = 1 / SWAY_TIME
        if 'turn' in layout:
            rate[layout['turn']] = 1 / _TURN_TIME
        return rate, variance
