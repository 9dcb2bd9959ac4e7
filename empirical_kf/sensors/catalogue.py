"""The list of sensors. Tables, bags, nodes, the Estimator and learning all loop over it."""

from __future__ import annotations

from empirical_kf.errors import EmpiricalKfError
from empirical_kf.models.interface import MeasurementModel
from empirical_kf.models.memory import Memory
from empirical_kf.models.process import PROCESS_MODELS
from empirical_kf.models.state import Kind
from empirical_kf.models.tuning import PoseSensor
from empirical_kf.sensors.declaration import Sensor, Source
from empirical_kf.sensors.height import BAROMETER, HEIGHT
from empirical_kf.sensors.imu import ACCELEROMETER, GYRO
from empirical_kf.sensors.magnetometer import CURRENTS, FIELD_REFERENCE, MAGNETOMETER
from empirical_kf.sensors.map_pose import MAP_POSE
from empirical_kf.sensors.navsat import NAVSAT
from empirical_kf.sensors.odometry import ODOMETRY
from empirical_kf.sensors.pose import PoseModel
from empirical_kf.sensors.spacecraft import ORBIT_POSITION, STAR_TRACKER, WHEEL_MOMENTUM
from empirical_kf.sensors.sun import PHOTODIODES, SUN, SUN_REFERENCE
from empirical_kf.sensors.uwb import RANGE, TDOA
from empirical_kf.sensors.vio import VIO

#: Those whose measurements are a `Reading`. `add_sensor` appends a user's own.
SENSORS = [
    GYRO,
    ACCELEROMETER,
    MAGNETOMETER,
    SUN,
    FIELD_REFERENCE,
    SUN_REFERENCE,
    ODOMETRY,
    PHOTODIODES,
    STAR_TRACKER,
    CURRENTS,
    WHEEL_MOMENTUM,
    ORBIT_POSITION,
    BAROMETER,
    HEIGHT,
    VIO,
    MAP_POSE,
    NAVSAT,
]
#: Those whose measurements carry the ids of anchors.
RADIOS = [RANGE, TDOA]
#: The columns by which a table of any name shows that it holds a sensor.
SENSOR_COLUMNS = {
    sensor.name: sensor.quantities
    for sensor in SENSORS
    if sensor.quantities and not (sensor.pose or sensor.alone)
}


def declared() -> dict[str, Sensor]:
    """Return every sensor by its name."""
    return {sensor.name: sensor for sensor in (*RADIOS, *SENSORS)}


def find(name: str) -> Sensor:
    """Return the sensor of a `Reading`, or raise with the names that there are."""
    for sensor in SENSORS:
        if sensor.name == name:
            return sensor
    names = ', '.join(sensor.name for sensor in SENSORS)
    raise EmpiricalKfError(f'unknown sensor {name!r}; use one of {names}')


def sources() -> dict[str, Source]:
    """Return every sensor's topic by its name."""
    return {sensor.source.name: sensor.source for sensor in declared().values()}


def pose_sensors() -> dict[str, PoseSensor]:
    """Return the sensors of the pose by their names."""
    return {sensor.name: sensor.pose for sensor in SENSORS if sensor.pose}


def pose_functions() -> list[str]:
    """Return those of them that have no model of their own, in the order of their kinds."""
    return [sensor.name for sensor in SENSORS if sensor.pose and not sensor.measurement]


def kind_of(sensor: Sensor) -> Kind:
    """Return the kind of a sensor's events."""
    if sensor.measurement:
        return sensor.measurement.kind
    return Kind(Kind.POSE_0 + pose_functions().index(sensor.name))


def model_of(sensor: Sensor) -> MeasurementModel:
    """Return a sensor's measurement model."""
    if sensor.measurement:
        return sensor.measurement
    assert sensor.pose
    return PoseModel(kind_of(sensor), sensor.pose)


def by_kind() -> dict[Kind, Sensor]:
    """Return every sensor by its kind, in the order in which equal stamps are applied."""
    return {kind_of(sensor): sensor for sensor in sorted((RANGE, *SENSORS), key=kind_of)}


def measurement_models() -> dict[Kind, MeasurementModel]:
    """Return every sensor's model by its kind, in the same order."""
    return {kind: model_of(sensor) for kind, sensor in by_kind().items()}


def memories() -> tuple[type[Memory], ...]:
    """Return the memory of every model. That which the compiled kernel reads comes first."""
    models = sorted((*PROCESS_MODELS, *measurement_models().values()), key=lambda m: not m.compiled)
    return tuple(dict.fromkeys(memory for model in models for memory in model.memory))


#: The sensors that see a known direction, and those of them that see the Sun.
DIRECTIONS = frozenset(kind_of(sensor) for sensor in SENSORS if sensor.sees)
SUN_SENSORS = frozenset(kind_of(sensor) for sensor in SENSORS if sensor.sees == 'sun')
#: Those that can start the attitude.
ATTITUDE_SENSORS = DIRECTIONS | {Kind.STAR_TRACKER}
#: Those that give a whole vector and have a `VectorModel`.
VECTORS = tuple(kind_of(item) for item in SENSORS if item.sees and item.model and not item.cells)
REFERENCES = frozenset(kind_of(sensor) for sensor in SENSORS if sensor.reference)
#: Those whose events name a link or a cell, which the settings number.
NUMBERED = frozenset(kind for kind, sensor in by_kind().items() if sensor in RADIOS or sensor.count)
