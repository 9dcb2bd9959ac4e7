"""The list of sensors. Tables, bags, nodes, the Estimator and learning all loop over it."""

from __future__ import annotations

from empirical_kf.models.state import Kind
from empirical_kf.sensors.declaration import Sensor, Source
from empirical_kf.sensors.imu import ACCELEROMETER, GYRO
from empirical_kf.sensors.magnetometer import FIELD_REFERENCE, MAGNETOMETER
from empirical_kf.sensors.odometry import ODOMETRY
from empirical_kf.sensors.sun import PHOTODIODES, SUN, SUN_REFERENCE
from empirical_kf.sensors.uwb import RANGE

#: Those whose measurements are a `Reading`.
SENSORS = [
    GYRO,
    ACCELEROMETER,
    MAGNETOMETER,
    SUN,
    FIELD_REFERENCE,
    SUN_REFERENCE,
    ODOMETRY,
    PHOTODIODES,
]
#: Those whose measurements carry the ids of anchors.
RADIOS = [RANGE]
#: The columns by which a table of any name shows that it holds a sensor.
SENSOR_COLUMNS = {sensor.name: sensor.quantities for sensor in SENSORS if sensor.quantities}


def declared() -> dict[str, Sensor]:
    """Return every sensor by its name."""
    return {sensor.name: sensor for sensor in (*RADIOS, *SENSORS)}


def sources() -> dict[str, Source]:
    """Return every sensor's topic by its name."""
    return {sensor.source.name: sensor.source for sensor in (*RADIOS, *SENSORS)}


def kind_of(sensor: Sensor) -> Kind:
    """Return the kind of a sensor's events."""
    return Kind[sensor.name.upper()]
